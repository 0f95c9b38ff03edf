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

fn edit(bytes: &[u8], change: impl FnMut(&Row) -> RowChange, added: &[Values]) -> Vec<u8> {
    Table::parse("list.csv", bytes, Schema::of(FileKind::Blocklist), &Report::default()).unwrap().edit(change, added)
}

fn entry(address: &str, description: &str) -> Values {
    vec![("ip_or_cidr", address.to_owned()), ("description", description.to_owned())]
}

/// Rows, and the bytes that some program might save them as.
fn saved() -> impl Strategy<Value = (Rows, Vec<u8>)> {
    let rows = prop::collection::vec(("10\\.0\\.0\\.[0-9]", "([a-zé][a-z ,;\"\n#]{0,6}[a-z])?"), 0..5);
    let layout = ("[,;\t]", "\n|\r\n", " {0,2}", "|Blocked addresses|# a \"note|sep=", any::<[bool; 4]>());
    (rows, layout, 0..5).prop_map(|(rows, (separator, newline, pad, top, [quote_all, swap, gaps, last]), encoding)| {
        let cell = |text: &str| match quote_all || text.contains([',', ';', '"', '\n']) {
            true => format!("{pad}\"{}\"{pad}", text.replace('"', "\"\"")),
            false => format!("{pad}{text}{pad}"),
        };
        let line = |a: &str, b: &str| if swap { [cell(b), cell(a)] } else { [cell(a), cell(b)] }.join(&separator);
        let mut lines = vec![top.replace("sep=", &format!("sep={separator}")), line("IP or CIDR", "Description")];
        for (address, description) in &rows {
            lines.push(line(address, description));
            lines.extend(gaps.then(|| separator.clone()));
        }
        let text = lines.join(&newline) + if last { &newline } else { "" };
        let bytes = match encoding {
            0 => text.into_bytes(),
            1 => format!("\u{feff}{text}").into_bytes(),
            2 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            3 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            _ => encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
        };
        (rows, bytes)
    })
}

proptest! {
    #![proptest_config(crate::base::seeded())]

    #[test]
    fn every_way_of_saving_reads_the_same((rows, bytes) in saved()) {
        prop_assert_eq!(read(&bytes), Ok(rows));
        prop_assert_eq!(edit(&bytes, |_| RowChange::Keep, &[]), bytes);
    }

    #[test]
    fn an_edit_changes_only_what_it_names((mut rows, bytes) in saved(), text in "[=#@a日][a,;\"\n]{0,4}z") {
        let change = |row: &Row| match row.text("ip_or_cidr") {
            Some("10.0.0.1") => RowChange::Remove,
            Some("10.0.0.2") => RowChange::Set(vec![("description", text.clone()), ("expires", "2030-01-01".into())]),
            _ => RowChange::Keep,
        };
        let edited = edit(&bytes, change, &[entry("::1", &text)]);
        rows.retain(|(address, _)| address != "10.0.0.1");
        rows.iter_mut().filter(|(address, _)| address == "10.0.0.2").for_each(|row| row.1 = text.clone());
        rows.push(("::1".to_owned(), text));
        prop_assert_eq!(read(&edited), Ok(rows));
    }

    #[test]
    fn noise_gives_rows_or_an_error_with_its_place(noise in "(ip_or_cidr|sep=|[,;\"\r\n#é \u{a0}\u{feff}1]){0,20}") {
        match read(noise.as_bytes()) {
            Ok(rows) => prop_assert_eq!(read(&edit(noise.as_bytes(), |_| RowChange::Keep, &[entry("::1", "")])).map(|all| all.len()), Ok(rows.len() + 1)),
            Err(error) => prop_assert!(error.starts_with("list.csv:")),
        }
    }
}

#[test]
fn a_bare_list_stays_bare() {
    let list = b"; Spam sources\r\n192.0.2.0/24 ; SBL1\r\n# note\r\n198.51.100.7";
    assert_eq!(read(list).unwrap(), [("192.0.2.0/24".into(), "SBL1".into()), ("198.51.100.7".into(), String::new())]);
    let edited = edit(list, |_| RowChange::Keep, &[entry("::1", "a,=b")]);
    assert_eq!(edited, [&list[..], b"\r\n::1 # a =b\r\n"].concat());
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
