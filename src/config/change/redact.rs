//! A configuration file as any admin user may see it: values only, with secrets left out.
//!
//! Comments and unknown columns are dropped, because people park old keys in them.

use toml_edit::{DocumentMut, Item, TableLike, Value};

use crate::base::masking::{HIDDEN, mask};
use crate::config::format::{Schema, Table, Text};
use crate::config::{FileKind, Report};

const SECRET_FIELDS: [&str; 7] =
    ["api_key", "signing_secret", "secret", "password", "sentinel_password", "url", "webhook"];
/// A variable with one of these in its name has a secret for its default.
const SECRET_WORDS: [&str; 6] = ["SECRET", "KEY", "TOKEN", "PASS", "AUTH", "CREDENTIAL"];

pub fn shown(kind: FileKind, bytes: &[u8]) -> String {
    let mut lines = String::new();
    if kind == FileKind::Settings {
        if let Some(document) = Text::decode(bytes).ok().and_then(|text| text.content.parse::<DocumentMut>().ok()) {
            show_table("", document.as_table(), &mut lines);
        }
    } else if let Some(table) = Table::parse("", bytes, Schema::of(kind), &Report::default()) {
        table.each_row(|row| {
            let cell =
                |name, text| format!("{name} = {}", if is_secret(name) { HIDDEN.to_owned() } else { mask(text) });
            let cells: Vec<String> = row.cells.iter().map(|one| cell(one.name, &one.text)).collect();
            lines.extend([&cells.join(", "), "\n"]);
        });
    }
    lines
}

fn is_secret(path: &str) -> bool {
    // Only the tables of an array, such as a route, are indented.
    path.starts_with("  headers") || SECRET_FIELDS.contains(&path.trim_start().rsplit('.').next().unwrap_or(path))
}

fn show_table(prefix: &str, table: &dyn TableLike, lines: &mut String) {
    for (name, item) in table.iter() {
        show_item(&format!("{prefix}{name}"), item, lines);
    }
}

fn show_item(path: &str, item: &Item, lines: &mut String) {
    if let Some(table) = item.as_table_like() {
        show_table(&format!("{path}."), table, lines);
    } else if let Ok(tables) = item.clone().into_array_of_tables() {
        for table in &tables {
            lines.extend(["[[", path, "]]\n"]);
            show_table("  ", table, lines);
        }
    } else if let Some(value) = item.as_value() {
        lines.extend([path, " = ", &shown_value(path, value), "\n"]);
    }
}

fn shown_value(path: &str, value: &Value) -> String {
    match value {
        _ if is_secret(path) => HIDDEN.to_owned(),
        Value::InlineTable(_) => HIDDEN.to_owned(),
        Value::Array(items) => items.iter().map(|item| shown_value(path, item)).collect::<Vec<_>>().join(", "),
        Value::String(url) if path.ends_with("_url") => format!("{:?}", mask(&without_path(url.value()))),
        Value::String(text) => format!("{:?}", mask(&without_secret_defaults(text.value()))),
        other => other.clone().decorated("", "").to_string(),
    }
}

/// Some providers put a token in the path.
fn without_path(url: &str) -> String {
    let origin = |url: http::Uri| Some(format!("{}://{}/{HIDDEN}", url.scheme()?, url.host()?));
    let is_plain = !url.contains(['@', '$']);
    url.parse().ok().filter(|_| is_plain).and_then(origin).unwrap_or_else(|| HIDDEN.to_owned())
}

fn without_secret_defaults(text: &str) -> String {
    let piece = |piece: &str| {
        let parts = piece.split_once('}').and_then(|(inner, rest)| Some((inner.split_once(":-")?.0, rest)));
        match parts.filter(|(name, _)| SECRET_WORDS.iter().any(|word| name.to_uppercase().contains(word))) {
            Some((name, rest)) => format!("{name}:-{HIDDEN}}}{rest}"),
            None => piece.to_owned(),
        }
    };
    text.split("${").map(piece).collect::<Vec<_>>().join("${")
}
