//! Writes changes into a CSV file's text, and leaves every other byte as the person wrote it.

use std::ops::Range;

use super::Table;
use super::records::Record;
use crate::base::spreadsheet;
use crate::config::Report;

/// Cells by column name.
pub type Values = Vec<(&'static str, String)>;

/// What an edit does to one row.
#[derive(Clone, Debug)]
pub enum RowChange {
    Keep,
    Remove,
    /// Columns that are not named stay as they are.
    Set(Values),
}

type Splice = (Range<usize>, String);

impl Table<'_> {
    /// The file's bytes with `changes`, which are by line and in order, and with `added` at the end.
    pub(super) fn splice(&self, changes: &[(usize, RowChange)], added: &[Values]) -> Vec<u8> {
        let set = changes
            .iter()
            .filter_map(|(_, change)| if let RowChange::Set(values) = change { Some(values) } else { None });
        let filled = set.chain(added).flatten().filter(|(_, text)| !text.is_empty());
        let wanted: Vec<&str> = filled.map(|(column, _)| *column).collect();
        let (widened, unused) = (self.with_columns(&wanted), Report::default());
        let widened = widened.and_then(|bytes| Table::parse(self.file, &bytes, self.schema, &unused));
        let table = widened.as_ref().unwrap_or(self);

        let mut splices = Vec::new();
        let mut changes = changes.iter().peekable();
        table.each_record(|record, _| match changes.next_if(|(line, _)| *line == record.line) {
            Some((_, RowChange::Set(values))) => splices.extend(table.set_cells(record, values)),
            Some(_) => splices.push((table.whole_lines(record), String::new())),
            None => {}
        });
        let mut content = apply(&table.text.content, splices);
        for values in added {
            table.add_line(&mut content, &table.line_of(values));
        }
        // An empty file would be taken for an accident.
        if content.is_empty() {
            table.add_line(&mut content, "# No entries");
        }
        self.text.encode(&content)
    }

    /// A list of nothing but comments takes a header when an entry needs one.
    pub(super) fn stays_bare(&self, needs_header: bool) -> bool {
        let is_list = self.header.is_none() && self.schema.may_be_bare && !self.text.content.trim().is_empty();
        is_list && (!needs_header || self.records().next().is_some())
    }

    /// The file with every wanted column, or `None` if it has them all.
    fn with_columns(&self, wanted: &[&str]) -> Option<Vec<u8>> {
        let is_wanted = |column: &&str| wanted.contains(column) || self.schema.required.contains(column);
        let mut content = self.text.content.clone();
        let Some(header) = &self.header else {
            if self.stays_bare(wanted.contains(&"expires")) {
                return None;
            }
            self.add_line(
                &mut content,
                &self.schema.columns.iter().copied().filter(is_wanted).collect::<Vec<_>>().join(","),
            );
            return Some(self.text.encode(&content));
        };
        let absent = self.schema.columns.iter().copied().filter(|column| !header.columns.contains(&Some(column)));
        let missing: Vec<&str> = absent.filter(is_wanted).collect();
        if missing.is_empty() {
            return None;
        }
        let (delimiter, width) = (self.delimiter(), header.columns.len() + missing.len());
        let mut splices = Vec::new();
        for record in self.records().flatten() {
            let end = record.span.end..record.span.end;
            if self.is_header(&record) {
                splices.push((end, format!("{delimiter}{}", missing.join(&delimiter))));
            } else if self.is_row(&record) {
                splices.push((end, delimiter.repeat(width.saturating_sub(record.cells.len()))));
            }
        }
        Some(self.text.encode(&apply(&content, splices)))
    }

    fn set_cells(&self, record: &Record<'_>, values: &Values) -> Vec<Splice> {
        if self.header.is_none() {
            let old: Values = self.columns().iter().flatten().copied().zip(record.texts().map(String::from)).collect();
            let line = self.line_of(&[&values[..], &old].concat());
            return Vec::from_iter((line != self.line_of(&old)).then(|| (record.span.clone(), line)));
        }
        let (mut splices, mut tail) = (Vec::new(), String::new());
        for (position, column) in self.columns().iter().enumerate() {
            match (record.cells.get(position), value_of(values, *column)) {
                (Some((span, old)), Some(new)) if old != new => splices.push((span.clone(), self.cell(new))),
                (Some(_), _) => {}
                (None, new) => tail += &(self.delimiter() + &self.cell(new.unwrap_or(""))),
            }
        }
        splices.push((record.span.end..record.span.end, tail));
        splices
    }

    fn line_of(&self, values: &Values) -> String {
        let texts: Vec<&str> = self.columns().iter().map(|column| value_of(values, *column).unwrap_or("")).collect();
        match texts[..] {
            _ if self.header.is_some() => {
                texts.iter().map(|text| self.cell(text)).collect::<Vec<_>>().join(&self.delimiter())
            }
            [entry, comment] if !comment.is_empty() => format!("{entry} # {}", spreadsheet::guard(comment)),
            _ => texts.concat(),
        }
    }

    fn cell(&self, text: &str) -> String {
        let guarded = spreadsheet::guard(text);
        let needs_quotes = guarded.contains(['"', '\r', '\n', ',', ';', '\t']) || guarded.contains(&self.delimiter());
        if needs_quotes { format!("\"{}\"", guarded.replace('"', "\"\"")) } else { guarded.into_owned() }
    }

    fn delimiter(&self) -> String {
        char::from(self.header.as_ref().map_or(b',', |header| header.delimiter)).to_string()
    }

    fn whole_lines(&self, record: &Record<'_>) -> Range<usize> {
        let after = &self.text.content[record.span.end..];
        let ending = ["\r\n", "\n", "\r"].into_iter().find(|ending| after.starts_with(ending));
        record.span.start..record.span.end + ending.map_or(0, str::len)
    }

    fn add_line(&self, content: &mut String, line: &str) {
        if !content.is_empty() && !content.ends_with('\n') {
            content.push_str(self.text.newline());
        }
        content.extend([line, self.text.newline()]);
    }
}

pub(super) fn value_of<'v>(values: &'v Values, column: Option<&str>) -> Option<&'v str> {
    values.iter().find(|(name, _)| Some(*name) == column).map(|(_, text)| text.as_str())
}

/// `splices` come in order and do not overlap.
fn apply(content: &str, splices: Vec<Splice>) -> String {
    let (mut result, mut copied) = (String::with_capacity(content.len()), 0);
    for (span, replacement) in splices {
        result.extend([&content[copied..span.start], &replacement]);
        copied = span.end;
    }
    result + &content[copied..]
}
