//! The input is a description, a form feed and a file. An edit changes only what it names and writes no formula,
//! and an error about a file of clients repeats no secret.

use gateway::config::format::{Row, RowChange, Schema, Table, Text};
use gateway::config::{FileKind, Report};

use crate::support::load;

/// The seeds use it as a key and as a signing secret.
const SECRET: &str = "open-sesame-7";

pub fn run(input: &[u8]) {
    let Some(at) = input.iter().position(|byte| *byte == 0x0c) else { return };
    let (text, file) = (String::from_utf8_lossy(&input[..at]), &input[at + 1..]);
    let report = load("", &[("clients.csv", file)]).1;
    assert!(report.matching(|_| true).iter().all(|problem| !problem.to_string().contains(SECRET)), "{report:?}");

    let Some(mut rows) = entries(file) else { return };
    let unused = Report::default();
    let table = Table::parse("", file, Schema::of(FileKind::Blocklist), &unused).unwrap();
    let mut changes = [RowChange::Remove, RowChange::Set(vec![("description", text.to_string())])].into_iter();
    let changes = table.changes(|_| changes.next().unwrap_or(RowChange::Keep));
    let added = vec![("ip_or_cidr", "2001:db8::1".to_owned()), ("description", text.to_string())];
    let Ok(edited) = table.edit(changes, vec![added]) else { return };

    let mut found = entries(&edited).expect("an edit leaves a file that loads");
    let [address, description, expires] = found.pop().unwrap();
    assert_eq!((address.as_str(), expires.as_str()), ("2001:db8::1", ""));
    let letters = |text: &str| text.replace(|c: char| !c.is_alphanumeric(), "");
    assert_eq!(letters(&description), letters(&text));
    rows.drain(..rows.len().min(1));
    if let Some((old, new)) = rows.first_mut().zip(found.first()) {
        assert_eq!(letters(&new[1]), letters(&text));
        old[1].clone_from(&new[1]);
    }
    assert_eq!(found, rows);
    assert!(formulas(&edited) <= formulas(file));
}

/// `None` unless the file loads as a blocklist.
fn entries(file: &[u8]) -> Option<Vec<[String; 3]>> {
    load("", &[("ip_blocklist.csv", file)]).0?;
    let (report, mut rows, mut line) = (Report::default(), Vec::new(), 0);
    Table::parse("", file, Schema::of(FileKind::Blocklist), &report)?.each_row(|row: &Row<'_>| {
        assert!(std::mem::replace(&mut line, row.line) < row.line, "two rows share a line");
        let cell = |name| row.text(name).unwrap_or("").replace(['\r', '\n'], "");
        rows.push(["ip_or_cidr", "description", "expires"].map(cell));
    });
    Some(rows)
}

fn formulas(file: &[u8]) -> usize {
    let text = Text::decode(file).unwrap().content;
    let cells = text.split([',', ';', '\t', '|', '\r', '\n']);
    cells.filter(|cell| cell.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@'])).count()
}
