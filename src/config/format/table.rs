//! The one reader of the operator's CSV files. It finds the separator and the header, and hands out rows.

use super::header::{self, Header, is_separator_line};
use super::records::{MAX_CELL_BYTES, Record, Records};
use super::schema::Secrets;
use super::{Cell, Row, Schema, Text};
use crate::base::background::is_abandoned;
use crate::base::invalid::{Fault, Invalid, quoted, suggest};
use crate::base::masking::is_word_or_date;
use crate::base::{clip, memory};
use crate::config::{Report, Severity};
use crate::identity::clients::column_name;
use crate::identity::networks;

const MAX_OWN_COLUMNS: usize = 64;
const MAX_ROWS: usize = 2_000_000;
/// Of the text, between looks at the memory in use.
const BYTES_BETWEEN_LOOKS: usize = 64 << 10;

/// A CSV file or a bare list whose top has been checked.
pub struct Table<'a> {
    pub(super) file: &'a str,
    pub(super) text: Text,
    pub(super) schema: &'static Schema,
    /// `None` for a bare list, or a file with no rows at all.
    pub(super) header: Option<Header>,
    pub(super) report: &'a Report,
}

impl<'a> Table<'a> {
    /// `None` if the file cannot be read at all, and then the report says why.
    pub fn parse(file: &'a str, bytes: &[u8], schema: &'static Schema, report: &'a Report) -> Option<Self> {
        let text = Text::decode(bytes).map_err(|invalid| report.error(file, 1, invalid)).ok()?;
        let errors_before = report.count(Severity::Error);
        let table = Self { file, header: header::find(&text.content, schema), text, schema, report };
        table.check_top();
        (report.count(Severity::Error) == errors_before).then_some(table)
    }

    pub fn each_row(&self, mut visit: impl FnMut(&Row<'_>)) {
        self.each_record(|_, row| visit(row));
    }

    pub(super) fn columns(&self) -> &[Option<&'static str>] {
        self.header.as_ref().map_or(&[Some("ip_or_cidr"), Some("description")], |header| &header.columns)
    }

    pub(super) fn each_record(&self, mut visit: impl FnMut(&Record<'_>, &Row<'_>)) {
        let (columns, secrets) = (self.columns(), self.secrets());
        let own_columns = self.own_columns();
        let check_comment = |line, text: &str| self.check_comment(line, text);
        let mut next_look = BYTES_BETWEEN_LOOKS;
        for (count, record) in self.records().telling_of_comments(&check_comment).enumerate() {
            let record = match record {
                _ if is_abandoned() => {
                    return self.error(1, Fault::FileError.because("nobody waits for the rest", "check it again"));
                }
                Ok(record) if count <= MAX_ROWS => record,
                Ok(record) => {
                    let cause = format!("the file has more than the limit of {MAX_ROWS} rows");
                    return self.error(record.line, Fault::RangeError.because(cause, "remove rows"));
                }
                Err((line, invalid)) => return self.error(line, invalid),
            };
            if record.span.start > next_look {
                next_look = record.span.start + BYTES_BETWEEN_LOOKS;
                if let Err(invalid) = memory::check_room_for(0) {
                    return self.error(record.line, invalid);
                }
            }
            if !self.is_row(&record) {
                continue;
            }
            if record.texts().skip(columns.len()).any(|text| !text.is_empty()) {
                let cause = format!("the row has more cells than the header's {}", columns.len());
                self.error(
                    record.line,
                    Fault::SyntaxError.because(cause, "put quotes round a cell that holds the separator"),
                );
                continue;
            }
            if record.texts().any(|text| text.len() > MAX_CELL_BYTES) {
                let invalid = Fault::RangeError.because("the line is over 64 KiB, and is cut short", "shorten it");
                self.report.add(Severity::Warning, self.file, record.line, "", invalid);
            }
            self.check_for_second_address(&record);
            let named = columns.iter().zip(record.texts()).filter(|(_, text)| !text.is_empty());
            let cell = |(column, text): (&Option<&'static str>, _)| {
                Some(Cell {
                    name: (*column)?,
                    line: record.line,
                    text: std::borrow::Cow::Borrowed(clip(text, MAX_CELL_BYTES)),
                    ..Cell::default()
                })
            };
            let mut row = Row::new(self.file, record.line, "", named.filter_map(cell).collect(), self.report);
            for (position, name) in &own_columns {
                let text = record.texts().nth(*position).filter(|text| !text.is_empty());
                row.cells.extend(text.map(|text| Cell {
                    name,
                    line: record.line,
                    text: clip(text, MAX_CELL_BYTES).into(),
                    ..Cell::default()
                }));
            }
            visit(&record, &row.holding(secrets));
        }
    }

    /// A row whose first cell starts with `#` reads as a comment. With a space after the `#`, it is taken to be meant as one.
    fn check_comment(&self, line: usize, text: &str) {
        let Some(header) = &self.header else { return };
        let is_free_text = matches!(header.columns[0], None | Some("id" | "client_name" | "api_key" | "description"));
        let is_quoted = text.starts_with('"');
        let rest = text.replacen('#', "", 1);
        if !is_free_text
            || (!is_quoted && rest.starts_with([' ', '\t', '#']))
            || !rest.contains(char::from(header.delimiter))
        {
            return;
        }
        let Some(Ok(record)) = Records::new(&rest, Some(header.delimiter)).next() else { return };
        let is_filled = |name: &&str| {
            header.columns.iter().zip(record.texts()).any(|(column, text)| *column == Some(name) && !text.is_empty())
        };
        let is_heading = record.texts().all(|text| self.schema.column(text).is_some());
        if record.cells.len() > 1 && self.schema.required.iter().all(is_filled) && !is_heading {
            let cause = "the line looks like a row, but it starts with # and so is a comment";
            let remedy = "for a row put ' before the #, and for a comment a space after it";
            self.report.add(Severity::Warning, self.file, line, "", Fault::IgnoredLine.because(cause, remedy));
        }
    }

    /// In a bare list, all that follows the entry is its description.
    fn check_for_second_address(&self, record: &Record<'_>) {
        let Some((_, description)) = record.cells.get(1).filter(|_| self.header.is_none()) else { return };
        if record.cells[0].1 == "0.0.0.0" && description.contains('.') {
            let invalid = Fault::IgnoredLine.because("this is a line of a hosts file", "use a list of addresses");
            self.report.add(Severity::Warning, self.file, record.line, "", invalid);
        }
        let word = description.split([' ', '\t', ',', ';', '|']).next().unwrap_or("");
        if header::starts_with_address(word) && (networks::parse(word).is_ok() || networks::parse_span(word).is_some())
        {
            let cause = format!("{} follows the line's address, and is read as its description", quoted(word));
            let invalid =
                Fault::IgnoredLine.because(cause, "give it a line of its own, or for a range write first-last");
            self.report.add(Severity::Warning, self.file, record.line, "", invalid);
        }
    }

    /// The positions and names of the unknown columns that are read.
    fn own_columns(&self) -> Vec<(usize, String)> {
        let Some(header) = self.header.as_ref().filter(|_| self.schema.has_own_columns) else { return Vec::new() };
        let Some(record) = self.records().flatten().find(|record| self.is_header(record)) else { return Vec::new() };
        let unknown = record.texts().enumerate().zip(&header.columns).filter(|(_, column)| column.is_none());
        unknown.take(MAX_OWN_COLUMNS).map(|((position, heading), _)| (position, column_name(heading))).collect()
    }

    pub(super) fn records(&self) -> Records<'_> {
        Records::new(&self.text.content, self.header.as_ref().map(|header| header.delimiter))
    }

    /// False for the header and what stands above it.
    pub(super) fn is_row(&self, record: &Record<'_>) -> bool {
        let rows_start = self.header.as_ref().map_or(0, |header| header.span.end);
        record.span.start >= rows_start && !self.is_header(record) && !is_separator_line(record)
    }

    fn secrets(&self) -> Secrets {
        self.schema.secrets(self.columns().contains(&Some("api_key")))
    }

    fn error(&self, line: usize, invalid: Invalid) {
        self.report.error(self.file, line, invalid);
    }

    /// Also true where it stands again, as when two files were joined.
    pub(super) fn is_header(&self, record: &Record<'_>) -> bool {
        let Some(header) = &self.header else { return false };
        self.text.content[record.span.clone()].trim_start_matches('\u{feff}') == &self.text.content[header.span.clone()]
    }

    fn check_top(&self) {
        let mut records = self.records().flatten().filter(|record| !is_separator_line(record));
        let Some(header) = &self.header else {
            if let Some(first) = records.next().filter(|_| !self.schema.may_be_bare) {
                let remedy = format!("start the file with a line like {}", self.schema.required.join(","));
                self.error(first.line, Fault::MissingRequired.because("the file has no header row", remedy));
            }
            return;
        };
        for record in records {
            if record.span.start >= header.span.start {
                return self.check_header(header, &record);
            }
            let filled = record.texts().filter(|text| !text.is_empty()).count();
            let remedy = "move it below the header, or start it with # if it is a title";
            if record.texts().any(|text| networks::parse(text).is_ok()) || filled >= header.columns.len().max(3) {
                self.error(record.line, Fault::SyntaxError.because("a row stands above the header", remedy));
            } else if filled > 1 || record.texts().any(header::starts_with_address) {
                let invalid = Fault::IgnoredLine.because("this line above the header is not read", remedy);
                self.report.add(Severity::Warning, self.file, record.line, "", invalid);
            }
        }
    }

    /// In a file that has lost its header, what is taken for one is a row, with its key.
    fn may_show_heading(&self, header: &Header, heading: &str) -> bool {
        if !self.schema.columns.contains(&"api_key") {
            return true;
        }
        let is_mistyped = |column: &&str| strsim::damerau_levenshtein(column, clip(heading, 32)) <= 2;
        let is_words = heading.split([' ', '_']).all(is_word_or_date);
        self.schema.columns.iter().any(is_mistyped) || (header.is_complete(self.schema) && is_words)
    }

    fn check_header(&self, header: &Header, record: &Record<'_>) {
        let add = |severity, field: &str, invalid| self.report.add(severity, self.file, record.line, field, invalid);
        for (position, (column, heading)) in header.columns.iter().zip(record.texts()).enumerate() {
            if column.is_none() && !heading.is_empty() {
                let (field, name) = match self.may_show_heading(header, heading) {
                    true => (heading.to_owned(), format!("the column {}", quoted(heading))),
                    false => (format!("column {}", position + 1), "this column".to_owned()),
                };
                let (cause, known) = (format!("{name} is not known, and is kept but not read"), self.schema.columns);
                let invalid = Fault::UnknownField.because(cause, suggest(heading, known.iter().copied()));
                add(Severity::Warning, &field, invalid);
            } else if let Some(name) = column.filter(|_| header.columns[..position].contains(column)) {
                add(Severity::Error, name, Fault::SyntaxError.because("the column appears twice", "remove one"));
            }
        }
        for name in self.schema.required.iter().filter(|name| !header.columns.contains(&Some(name))) {
            add(Severity::Error, name, Fault::MissingRequired.because("the column is missing", "add it to the header"));
        }
    }
}
