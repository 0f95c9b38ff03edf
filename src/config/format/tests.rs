//! The CSV reader and editor, on files as people and programs save them.

use proptest::prelude::*;

use super::*;
use crate::config::{FileKind, Report};

type Rows = Vec<(String, String)>;

fn read(bytes: &[u8]) -> Result<Rows, String> {
    let (report, mut rows) = (Report::default(), Vec::new());
    if let Some(table) = Table::parse("list.csv", bytes, Schema::of(FileKind::Blocklist), &report) {
        let text = |row: &Row, name| row.text(name).unwrap_or("").to_owned();
        table.each_row(|row| rows.push((text(row, "ip_or_cidr"), text(row, "description"))));
    }
    report.errors().first().map_or(Ok(rows), |error| Err(error.to_string()))
}

fn try_edit(bytes: &[u8], change: impl FnMut(&Row) -> RowChange, added: &[Values]) -> Result<Vec<u8>, String> {
    let report = Report::default();
    let table = Table::parse("list.csv", bytes, Schema::of(FileKind::Blocklist), &report).unwrap();
    table.edit(table.changes(change), added.to_vec()).map_err(|(_, invalid)| invalid.to_string())
}

#[track_caller]
fn edit(bytes: &[u8], change: impl FnMut(&Row) -> RowChange, added: &[Values]) -> Vec<u8> {
    try_edit(bytes, change, added).unwrap()
}

/// The first column's cells, each with its line.
fn lines_of(kind: FileKind, text: &str) -> Vec<(usize, String)> {
    let (report, schema, mut rows) = (Report::default(), Schema::of(kind), Vec::new());
    let table = Table::parse("", text.as_bytes(), schema, &report).unwrap_or_else(|| panic!("{text:?}: {report}"));
    table.each_row(|row| rows.push((row.line, row.text(schema.required[0]).unwrap_or("").to_owned())));
    assert!(report.is_usable(), "{text:?}: {report}");
    rows
}

fn entry(address: &str, description: &str) -> Values {
    vec![("ip_or_cidr", address.to_owned()), ("description", description.to_owned())]
}

/// Text that might be taken for a header, a row, a comment or a formula.
fn any_text() -> impl Strategy<Value = String> {
    "(ip|description|expires|sep=|10\\.0\\.0\\.9|[,;|\t\r\n\"'#=+@ \u{a0}\u{1a}é日-]|[^\0]){0,12}"
}

/// `lines` with endings of one kind or of several, in one of five encodings.
fn encoded(lines: Vec<String>) -> impl Strategy<Value = Vec<u8>> {
    let ending = "\n|\r\n|\r";
    let endings = prop_oneof![ending.prop_map(|ending| vec![ending]), prop::collection::vec(ending, 2..5)];
    (endings, any::<bool>(), 0..5).prop_map(move |(endings, ends_last, encoding)| {
        let mut text: String = lines.iter().zip(endings.iter().cycle()).flat_map(|(a, b)| [&**a, b]).collect();
        if !ends_last {
            text.truncate(text.trim_end_matches(['\r', '\n']).len());
        }
        match encoding {
            0 => text.into_bytes(),
            1 => format!("\u{feff}{text}").into_bytes(),
            2 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            3 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            _ => encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
        }
    })
}

/// Rows, and the bytes that some program might save them as.
fn saved() -> impl Strategy<Value = (Rows, Vec<u8>)> {
    let description = "([a-zé]([a-z ,;|\"\n#]|[,;|\n]ip[,;|]description[,;|]expires[,;|\n]){0,6}[a-z])?";
    let rows = prop::collection::vec(("10\\.0\\.0\\.[0-9]", description), 0..5);
    let layout = ("[,;\t|]", " {0,2}", "|Blocked addresses|IP|# a \"note|sep=", any::<[bool; 4]>());
    (rows, layout).prop_flat_map(|(rows, (separator, pad, top, [quote_all, swap, gaps, joined]))| {
        let cell = |text: &str| match quote_all || text.contains(['"', '\n']) || text.contains(&separator) {
            true => format!("{pad}\"{}\"{pad}", text.replace('"', "\"\"")),
            false => format!("{pad}{text}{pad}"),
        };
        let line = |a: &str, b: &str| if swap { [cell(b), cell(a)] } else { [cell(a), cell(b)] }.join(&separator);
        let header = line("IP or CIDR", "Description");
        let mut lines = vec![top.replace("sep=", &format!("sep={separator}")), header.clone()];
        for (address, description) in &rows {
            lines.push(line(address, description));
            lines.extend(gaps.then(|| separator.clone()));
            lines.extend(joined.then(|| header.clone()));
        }
        (Just(rows), encoded(lines))
    })
}

fn saved_bare() -> impl Strategy<Value = (Rows, Vec<u8>)> {
    let rows = prop::collection::vec(("10\\.0\\.0\\.[0-9]", "(a([,;| #]|ip|description){0,4}z?ip)?"), 1..5);
    (rows, " # | ; |;", "# A feed|; IP|; A feed \\| description").prop_flat_map(|(rows, mark, top)| {
        let line = |(address, comment): &(String, String)| match comment.is_empty() {
            true => address.clone(),
            false => format!("{address}{mark}{comment}"),
        };
        let lines = [top].into_iter().chain(rows.iter().map(line)).collect();
        (Just(rows), encoded(lines))
    })
}

/// Removes one address, describes another with `text` and adds a third. The text must read back as `stored`.
fn check_edit(mut rows: Rows, bytes: &[u8], text: &str, stored: &str, expires: &str) -> Result<(), TestCaseError> {
    let change = |row: &Row| match row.text("ip_or_cidr") {
        Some("10.0.0.1") => RowChange::Remove,
        Some("10.0.0.2") => RowChange::Set(vec![("description", text.to_owned()), ("expires", expires.to_owned())]),
        _ => RowChange::Keep,
    };
    let edited = try_edit(bytes, change, &[entry("::1", text)]).map_err(TestCaseError::fail)?;
    rows.retain(|(address, _)| address != "10.0.0.1");
    rows.iter_mut().filter(|(address, _)| address == "10.0.0.2").for_each(|row| row.1 = stored.to_owned());
    rows.push(("::1".to_owned(), stored.to_owned()));
    let found = read(&edited).map_err(TestCaseError::fail)?;
    prop_assert_eq!(found.len(), rows.len());
    for (found, meant) in found.iter().zip(&rows) {
        prop_assert!(found.0 == meant.0 && text::same_lines(&found.1, &meant.1), "{found:?} is not {meant:?}");
    }
    for cell in Text::decode(&edited).unwrap().content.split([',', ';', '\t', '|', '\r', '\n']) {
        prop_assert!(!cell.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']), "{cell:?} would run");
    }
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, ..crate::base::seeded() })]

    #[test]
    fn every_way_of_saving_reads_the_same((rows, bytes) in prop_oneof![saved(), saved_bare()]) {
        prop_assert_eq!(read(&bytes), Ok(rows));
        prop_assert_eq!(edit(&bytes, |_| RowChange::Keep, &[]), bytes);
    }

    #[test]
    fn an_edit_changes_only_what_it_names((rows, bytes) in saved(), text in any_text()) {
        check_edit(rows, &bytes, &text, records::trim(&text), "2030-01-01")?;
    }

    #[test]
    fn an_edit_of_a_bare_list_changes_only_what_it_names((rows, bytes) in saved_bare(), text in any_text()) {
        check_edit(rows, &bytes, &text, records::bare_comment(&text.replace(['\r', '\n'], " ")), "")?;
    }

    #[test]
    fn an_edit_of_the_settings_takes_any_text_and_keeps_the_other_lines(text in any_text(), ends in ["\n|\r\n"; 3]) {
        let (top, rest) = (format!("# ours{}a = 1 # why{}", ends[0], ends[1]), format!("[t]{}", ends[2]));
        let file = format!("{top}b = 2\n{rest}");
        let edited = edit_document(file.as_bytes(), |document| document["b"] = toml_edit::value(&text)).unwrap();
        let edited = String::from_utf8(edited).unwrap();
        prop_assert!(edited.starts_with(&top) && edited.ends_with(&rest), "{edited:?}");
        let document: toml_edit::DocumentMut = edited.parse().unwrap();
        prop_assert!(text::same_lines(document["b"].as_str().unwrap(), &text));
    }

    #[test]
    fn noise_gives_rows_or_an_error_with_its_place(noise in "(ip_or_cidr|sep=|[,;\"\r\n#é \u{a0}\u{feff}1]){0,20}") {
        match read(noise.as_bytes()) {
            Ok(rows) => match try_edit(noise.as_bytes(), |_| RowChange::Keep, &[entry("::1", "")]) {
                Ok(edited) => prop_assert_eq!(read(&edited).map(|all| all.len()), Ok(rows.len() + 1)),
                // None of these rows is an address, so the file would not have loaded.
                Err(_) => prop_assert!(!rows.is_empty()),
            },
            Err(error) => prop_assert!(error.starts_with("list.csv:")),
        }
    }
}

#[test]
fn a_bare_list_stays_bare() {
    let list = b"; Spam sources\r\n192.0.2.0/24 ; SBL1\r\n# note\r\n198.51.100.7";
    assert_eq!(read(list).unwrap(), [("192.0.2.0/24".into(), "SBL1".into()), ("198.51.100.7".into(), String::new())]);
    let edited = edit(list, |_| RowChange::Keep, &[entry("::1", "a,=b")]);
    assert_eq!(edited, [&list[..], b"\r\n::1 # 'a,'=b\r\n"].concat());
    assert_eq!(edit(list, |_| RowChange::Set(vec![("expires", String::new())]), &[]), list);
}

#[test]
fn a_row_of_data_is_never_the_header() {
    let cases = [
        (FileKind::Blocklist, "192.0.2.x # abuse | ip\n", "192.0.2.x"),
        (FileKind::Blocklist, "ip,note\n::1,\"see\nip;description;expires\n\"\n", "::1"),
        (FileKind::Blocklist, ";ip;note\n;::1;x\n", "::1"),
        (FileKind::Policies, "limit,a,b,c\n5/min,limit,id,endpoint\n", "5/min"),
        (FileKind::Policies, "id,limit\na|limit|id|per|b,5/min\n", "5/min"),
        (FileKind::Policies, "Limit\n2026 plan\nid,limit\na,5/min\n", "5/min"),
        (FileKind::Clients, "api_key,client_name,tier\nk,a;api_key;client_name;tier;active;b,free\n", "k"),
    ];
    for (kind, text, first) in cases {
        assert_eq!(lines_of(kind, text).into_iter().map(|(_, cell)| cell).collect::<Vec<_>>(), [first], "{text:?}");
    }
}

#[test]
fn each_row_has_its_own_line_whatever_ends_it() {
    for top in ["ip", "# a bare list"] {
        let rows = lines_of(FileKind::Blocklist, &format!("{top}\r::1\r\n# note\r::2\r\r::3\r\r\n::4\n"));
        assert_eq!(rows.iter().map(|(line, _)| *line).collect::<Vec<_>>(), [2, 4, 6, 7]);
    }
}

#[test]
fn a_cell_may_have_64_kib_and_no_more() {
    let most = "a".repeat(64 << 10);
    for file in ["ip,description\n", "192.0.2.1\n"] {
        let add = |text: &str| try_edit(file.as_bytes(), |_| RowChange::Keep, &[entry("::1", text)]);
        assert_eq!(read(&add(&most).unwrap()).unwrap().pop().unwrap().1, most);
        assert!(add(&format!("{most}a")).unwrap_err().contains("over 64 KiB"));
    }
    assert_eq!(read(format!("::1 # {most}a").as_bytes()).unwrap()[0].1, most);
}

#[test]
fn an_edit_that_would_not_read_back_is_refused() {
    let keep = |_: &Row| RowChange::Keep;
    // The new row would be taken for a second header, and the emptied one for a comment.
    let refusals = [
        try_edit(b"ip,description\n", keep, &[entry("ip", "description")]),
        try_edit(b"description\tnote\tip\na\t#1\t::1\n", |_| RowChange::Set(entry("::1", "")), &[]),
    ];
    assert!(refusals.iter().all(|one| one.as_ref().unwrap_err().contains("would not read back")), "{refusals:?}");
    let expiring = [vec![("ip_or_cidr", "::1".to_owned()), ("expires", "2030-01-01".to_owned())]];
    assert!(try_edit(b"::2\n", keep, &expiring).unwrap_err().contains("no place for an expiry"));
    assert_eq!(edit(b"# No entries\n", keep, &expiring), b"# No entries\nip_or_cidr,expires\n::1,2030-01-01\n");
}

#[test]
fn an_edit_keeps_comments_unknown_columns_and_spacing() {
    let file = "# ours\nIP or CIDR; Owner\n 10.0.0.1 ; ann\n10.0.0.2;bob\n";
    let remove_second = |row: &Row| if row.line == 4 { RowChange::Remove } else { RowChange::Keep };
    let edited = edit(file.as_bytes(), remove_second, &[entry("::1", "=1+1")]);
    assert_eq!(
        String::from_utf8(edited).unwrap(),
        "# ours\nIP or CIDR; Owner;description\n 10.0.0.1 ; ann;\n::1;;'=1+1\n"
    );
}

#[test]
fn what_could_lose_rows_is_an_error() {
    let cases: [(&[u8], &str); 6] = [
        (b"ip_or_cidr,description\n10.0.0.1,\"open\n10.0.0.2,x\n", "list.csv:2: a quote opens"),
        (b"ip_or_cidr,description\n\n10.0.0.1,a,b\n", "list.csv:3: the row has more cells"),
        (b"10.0.0.1,a\nip_or_cidr,description\n", "list.csv:1: a row stands above"),
        (b"ip_or_cidr,IP\n", "appears twice"),
        (b"ip_or_cidr,description\n::1,caf\xc3\xa9 caf\xe9\n", "mixes encodings"),
        (b"PK\x03\x04", "workbook"),
    ];
    for (bytes, message) in cases {
        assert!(read(bytes).unwrap_err().contains(message), "{:?}", read(bytes));
    }
}

#[test]
fn other_code_pages_are_refused_and_not_read_as_windows_1252() {
    use encoding_rs::{EUC_KR, GBK, SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};
    for (encoding, name) in [(WINDOWS_1251, "Магазин"), (GBK, "商店名称"), (SHIFT_JIS, "商店名"), (EUC_KR, "상점이름")]
    {
        let refused = Text::decode(&encoding.encode(&format!("name\n{name}\n")).0).unwrap_err();
        assert!(refused.cause.starts_with("line 2 is in another code page"), "{name}");
    }
    let western = "name\n„Ääliö“ – ação\u{a0}\u{a0}\u{a0}\u{a0}5 €\n";
    assert_eq!(Text::decode(&WINDOWS_1252.encode(western).0).unwrap().content, western);
}
