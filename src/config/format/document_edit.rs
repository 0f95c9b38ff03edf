//! An edit of the TOML file, which is refused unless the new bytes read back as the old values and that change.

use toml_edit::{DocumentMut, Item, TableLike, Value};

use super::Text;
use super::text::same_lines;
use crate::base::invalid::{Fault, Parsed};

/// The file's bytes after `change`.
pub fn edit_document(bytes: &[u8], change: impl FnOnce(&mut DocumentMut)) -> Parsed<Vec<u8>> {
    let text = Text::decode(bytes)?;
    let mut document = parse(&text).ok_or_else(|| Fault::SyntaxError.because("the file is not TOML", "mend it"))?;
    let before = values_in(&document);
    change(&mut document);
    let meant = values_in(&document);
    if meant == before {
        return Ok(bytes.to_vec());
    }
    let edited = text.encode(&with_old_endings(&text, &document.to_string()));
    let read_back = Text::decode(&edited).ok().as_ref().and_then(parse).map(|document| values_in(&document));
    let is_as_meant = |read: Vec<(String, String)>| {
        read.len() == meant.len()
            && read.iter().zip(&meant).all(|(read, meant)| read.0 == meant.0 && same_lines(&read.1, &meant.1))
    };
    if !read_back.is_some_and(is_as_meant) {
        let cause = "the edited file would not read back as the old settings and this one change";
        return Err(Fault::SyntaxError.because(cause, "use plainer text, or edit the file by hand"));
    }
    Ok(edited)
}

fn parse(text: &Text) -> Option<DocumentMut> {
    text.content.parse().ok()
}

/// The TOML writer ends lines with LF. The lines before and after the change get their own endings back.
fn with_old_endings(text: &Text, rendered: &str) -> String {
    let (old, new): (Vec<&str>, Vec<&str>) = (text.content.split_inclusive('\n').collect(), rendered.lines().collect());
    let is_kept = |(old, new): &(&&str, &&str)| old.ends_with('\n') && old.lines().next() == Some(**new);
    let head = old.iter().zip(&new).take_while(is_kept).count();
    let tail = old[head..].iter().rev().zip(new[head..].iter().rev()).take_while(is_kept).count();
    let mut content = old[..head].concat();
    for line in &new[head..new.len() - tail] {
        content.extend([line, text.newline()]);
    }
    content + &old[old.len() - tail..].concat()
}

/// Every value by its full name, in an order that does not depend on the layout.
fn values_in(document: &DocumentMut) -> Vec<(String, String)> {
    let mut found = Vec::new();
    gather_table("", document.as_table(), &mut found);
    found.sort();
    found
}

fn gather_table(path: &str, table: &dyn TableLike, found: &mut Vec<(String, String)>) {
    for (name, item) in table.iter() {
        let path = format!("{path}.{name:?}");
        match item {
            Item::None => {}
            Item::Value(value) => gather_value(path, value, found),
            Item::Table(table) => gather_table(&path, table, found),
            Item::ArrayOfTables(tables) => {
                for (position, table) in tables.iter().enumerate() {
                    gather_table(&format!("{path}.{position}"), table, found);
                }
            }
        }
    }
}

fn gather_value(path: String, value: &Value, found: &mut Vec<(String, String)>) {
    match value {
        Value::InlineTable(table) => gather_table(&path, table, found),
        Value::Array(items) => {
            for (position, item) in items.iter().enumerate() {
                gather_value(format!("{path}.{position}"), item, found);
            }
        }
        Value::String(text) => found.push((path, format!("\"{}", text.value()))),
        other => found.push((path, other.clone().decorated("", "").to_string())),
    }
}
