//! A configuration file as any admin user may see it: values only, with secrets left out.
//!
//! Comments and unknown columns are dropped, because people park old keys in them.

use toml_edit::{DocumentMut, Item, TableLike, Value};

use crate::config::format::{Schema, Table, Text};
use crate::config::{FileKind, Report};

const SECRET_FIELDS: [&str; 7] =
    ["api_key", "signing_secret", "secret", "password", "sentinel_password", "url", "webhook"];

pub fn shown(kind: FileKind, bytes: &[u8]) -> String {
    let mut lines = String::new();
    if kind == FileKind::Settings {
        if let Some(document) = Text::decode(bytes).ok().and_then(|text| text.content.parse::<DocumentMut>().ok()) {
            show_table("", document.as_table(), &mut lines);
        }
    } else if let Some(table) = Table::parse("", bytes, Schema::of(kind), &Report::default()) {
        table.each_row(|row| {
            let cells: Vec<String> = row.cells.iter().map(|cell| field(cell.name, &cell.text)).collect();
            lines.extend([&cells.join(", "), "\n"]);
        });
    }
    lines
}

fn field(name: &str, text: &str) -> String {
    let is_secret = SECRET_FIELDS.contains(&name.rsplit('.').next().unwrap_or(name));
    format!("{name} = {}", if is_secret { "(hidden)" } else { text })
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
        let bare = |value: &Value| value.clone().decorated("", "").to_string();
        let text =
            value.as_array().map_or_else(|| bare(value), |items| items.iter().map(bare).collect::<Vec<_>>().join(", "));
        let indent = &path[..path.len() - path.trim_start().len()];
        lines.extend([indent, &field(path.trim_start(), &text), "\n"]);
    }
}
