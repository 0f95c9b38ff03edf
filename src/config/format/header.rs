//! Finds a CSV file's header and separator, and never takes a row of data for the header.

use std::cmp::Reverse;
use std::ops::Range;

use super::Schema;
use super::records::{Record, Records};

/// The header must be among this many records at the top.
const SEARCHED_RECORDS: usize = 20;

#[derive(Clone)]
pub struct Header {
    pub delimiter: u8,
    pub span: Range<usize>,
    /// `None` for a column that we do not read.
    pub columns: Vec<Option<&'static str>>,
}

/// The first line that is plainly a header, so that no text further down can displace it. Failing that, the line that
/// names the most columns, so that the errors are about the likeliest one.
pub fn find(content: &str, schema: &Schema) -> Option<Header> {
    let first_entry = Records::new(content, None).flatten().next();
    let starts_as_list = first_entry.is_some_and(|entry| starts_with_address(&entry.cells[0].1));
    let (mut plain, mut possible) = (Vec::new(), Vec::new());
    for delimiter in declared_separator(content).into_iter().chain(*b",;\t|") {
        let records: Vec<_> = Records::new(content, Some(delimiter)).take(SEARCHED_RECORDS + 1).flatten().collect();
        for (position, record) in records.iter().enumerate().take(SEARCHED_RECORDS) {
            let header = Header::of(record, delimiter, schema);
            let is_comment = schema.may_be_bare
                && content[record.span.clone()].trim_start().starts_with(';')
                && (starts_as_list || delimiter != b';' || !header.is_complete(schema));
            if header.known() == 0 || is_comment || is_separator_line(record) || record.texts().any(starts_with_address)
            {
                continue;
            }
            let next = records[position..].iter().find(|other| !other.texts().eq(record.texts()));
            if header.is_complete(schema) && !header.may_be_title_above(next, schema) {
                plain.push(header);
            } else {
                possible.push(header);
            }
        }
    }
    let width = |header: &Header| Reverse(header.columns.len());
    let first = plain.into_iter().min_by_key(|header| (header.span.start, Reverse(header.known()), width(header)));
    first.or_else(|| {
        possible.into_iter().min_by_key(|header| (Reverse(header.known()), header.span.start, width(header)))
    })
}

/// Whether the first word looks like an address, even a mistyped one.
pub fn starts_with_address(text: &str) -> bool {
    let text = text.trim_start_matches(['"', '[']);
    let word = text.split(|c: char| !c.is_ascii_alphanumeric() && !matches!(c, '.' | ':')).next().unwrap_or("");
    (word.starts_with(|c: char| c.is_ascii_digit()) && word.matches('.').count() >= 3) || word.matches(':').count() >= 2
}

/// Excel's `sep=;`.
pub fn is_separator_line(record: &Record<'_>) -> bool {
    record.line == 1 && record.cells[0].1.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("sep="))
}

impl Header {
    fn of(record: &Record<'_>, delimiter: u8, schema: &Schema) -> Self {
        let columns = record.texts().map(|heading| schema.column(heading)).collect();
        Self { delimiter, span: record.span.clone(), columns }
    }

    /// How many of its headings name a column.
    fn known(&self) -> usize {
        self.columns.iter().flatten().count()
    }

    pub fn is_complete(&self, schema: &Schema) -> bool {
        schema.required.iter().all(|name| self.columns.contains(&Some(name)))
    }

    /// A title such as "Limit" names a column too, but has no value of that column below it.
    fn may_be_title_above(&self, next: Option<&Record<'_>>, schema: &Schema) -> bool {
        let Some(next) = next else { return self.known() == 1 };
        if self.known() > 1 {
            let filled = next.texts().filter(|text| !text.is_empty()).count();
            return filled > self.known() && Self::of(next, self.delimiter, schema).known() == filled;
        }
        let below = self.columns.iter().zip(next.texts()).find(|(column, _)| column.is_some());
        !below.is_some_and(|(_, text)| is_limit_or_address(text))
    }
}

/// These are the only columns that are enough for a file.
fn is_limit_or_address(text: &str) -> bool {
    let is_number_or_rate = !text.contains(char::is_alphabetic) || text.contains('/') || text.contains(" per ");
    let is_limit = text.starts_with(|c: char| c.is_ascii_digit()) && is_number_or_rate;
    is_limit || starts_with_address(text) || text.eq_ignore_ascii_case("unlimited")
}

fn declared_separator(content: &str) -> Option<u8> {
    let start: Vec<u8> = content.bytes().filter(|byte| *byte != b'"').take(5).collect();
    let (separator, name) = start.split_last()?;
    let is_separator = separator.is_ascii() && !matches!(separator, b'\r' | b'\n');
    (name.eq_ignore_ascii_case(b"sep=") && is_separator).then_some(*separator)
}
