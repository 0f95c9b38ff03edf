//! Splits CSV text into records, remembering where each cell stands so that an edit can leave the rest alone.

use std::borrow::Cow;
use std::ops::Range;

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use super::list_line;
use super::text::line_endings;
use crate::base::invalid::{Fault, Invalid};
use crate::base::spreadsheet;

pub const MAX_CELL_BYTES: usize = 64 << 10;
const MAX_COLUMNS: usize = 16_384;

/// One row as it stands in the text. No two start on the same line.
#[derive(Clone, Debug)]
pub struct Record<'t> {
    pub line: usize,
    /// Without the line ending.
    pub span: Range<usize>,
    pub cells: Vec<(Range<usize>, Cow<'t, str>)>,
}

impl Record<'_> {
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(|(_, text)| &**text)
    }
}

/// Is given the number and the text of each line that is taken for a comment.
pub type OnComment<'t> = &'t dyn Fn(usize, &str);

/// Yields the records that hold something, and ends after the first error, which comes with its line.
pub struct Records<'t> {
    text: &'t str,
    at: usize,
    line: usize,
    /// `None` for a bare list, where a line is an entry and perhaps a comment.
    reader: Option<Reader>,
    unquoted: Vec<u8>,
    on_comment: Option<OnComment<'t>>,
}

impl<'t> Records<'t> {
    pub fn new(text: &'t str, delimiter: Option<u8>) -> Self {
        let reader = delimiter.map(|delimiter| ReaderBuilder::new().delimiter(delimiter).build());
        Self { text, at: 0, line: 1, reader, unquoted: vec![0; MAX_CELL_BYTES + 2], on_comment: None }
    }

    /// `listener` is told the number and the text of each comment.
    pub fn telling_of_comments(self, listener: &'t dyn Fn(usize, &str)) -> Self {
        Self { on_comment: Some(listener), ..self }
    }

    fn advance_to(&mut self, at: usize) {
        self.line += line_endings(&self.text.as_bytes()[self.at..at]);
        self.at = at;
    }

    /// Moves to the next line that is neither blank nor a comment, and returns it.
    fn next_line(&mut self) -> Option<&'t str> {
        while self.at < self.text.len() {
            let rest = &self.text[self.at..];
            let line = &rest[..memchr::memchr2(b'\r', b'\n', rest.as_bytes()).unwrap_or(rest.len())];
            let start = trim(line).chars().next();
            if start.is_some_and(|start| start != '#' && (start != ';' || self.reader.is_some())) {
                return Some(line);
            }
            self.on_comment.filter(|_| start.is_some()).inspect(|listener| listener(self.line, trim(line)));
            let after = rest[line.len()..].trim_start_matches('\r');
            self.advance_to(self.text.len() - after.strip_prefix('\n').unwrap_or(after).len());
        }
        None
    }

    fn bare_record(&mut self, line: &'t str) -> Record<'t> {
        let span = self.at..self.at + line.len();
        let cells = list_line::split(line).into_iter().map(|text| (span.clone(), text)).collect();
        let record = Record { line: self.line, span, cells };
        self.advance_to(record.span.end);
        record
    }

    fn record(&mut self, reader: &mut Reader) -> Result<Record<'t>, Invalid> {
        let (text, mut at) = (self.text, self.at);
        let mut cells = Vec::new();
        loop {
            // The reader knows a quote only as a cell's first character, but people pad cells.
            let unpadded = text[at..].trim_start_matches([' ', '\u{a0}']);
            let is_quoted = unpadded.starts_with('"');
            let start = if is_quoted { text.len() - unpadded.len() } else { at };
            let (mut result, read, written) = reader.read_field(&text.as_bytes()[start..], &mut self.unquoted);
            let end = start + read - usize::from(read > 0 && matches!(result, ReadFieldResult::Field { .. }));
            if result == ReadFieldResult::InputEmpty {
                result = reader.read_field(&[], &mut self.unquoted[written..]).0;
            }
            if result == ReadFieldResult::OutputFull || written > MAX_CELL_BYTES || cells.len() == MAX_COLUMNS {
                let cause = "a cell is over 64 KiB, or the row has too many";
                return Err(Fault::RangeError.because(cause, "shorten it, or close the quote that opens it"));
            }
            let raw = &text[start..end];
            // Left alone, an open quote would swallow the rows after it.
            if is_quoted && !(trim(raw).ends_with('"') && raw.matches('"').count().is_multiple_of(2)) {
                let remedy = "put the whole cell in quotes, and double each quote inside it";
                return Err(Fault::SyntaxError.because("a quote opens a cell but does not close it", remedy));
            }
            let value = if is_quoted {
                trim(&String::from_utf8_lossy(&self.unquoted[..written])).to_owned().into()
            } else {
                trim(raw).into()
            };
            cells.push((at..end, value));
            if result != (ReadFieldResult::Field { record_end: false }) {
                let record = Record { line: self.line, span: self.at..end, cells };
                self.advance_to(end);
                return Ok(record);
            }
            at = start + read;
        }
    }
}

impl<'t> Iterator for Records<'t> {
    type Item = Result<Record<'t>, (usize, Invalid)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let line = self.next_line()?;
            let found = match self.reader.take() {
                None => Ok(self.bare_record(line)),
                Some(mut reader) => self.record(&mut reader).inspect(|_| self.reader = Some(reader)),
            };
            let mut record = match found {
                Ok(record) => record,
                Err(invalid) => {
                    self.at = self.text.len();
                    return Some(Err((self.line, invalid)));
                }
            };
            // A spreadsheet quotes a comment that holds a comma, and pads an empty row with commas.
            if record.cells[0].1.starts_with('#') {
                self.on_comment.inspect(|listener| listener(record.line, trim(&self.text[record.span.clone()])));
            } else if record.texts().any(|text| !text.is_empty()) {
                record.cells.iter_mut().for_each(|(_, text)| undo_text_marks(text));
                return Some(Ok(record));
            }
        }
    }
}

/// A bare list's comment without the padding, empty cells and quotes that a spreadsheet puts round it.
pub fn bare_comment(mut text: &str) -> &str {
    loop {
        let unpadded = trim(trim(text).trim_matches([',', ';']));
        let inner = unpadded.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(unpadded);
        if inner.len() == text.len() {
            return text;
        }
        text = inner;
    }
}

/// Also drops the invisible characters that come along with pasted text.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{200e}' | '\u{200f}'))
}

/// `'=x` and `="007"` are how spreadsheets are told that a cell is plain text.
fn undo_text_marks(text: &mut Cow<'_, str>) {
    let formula = text.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
    let plain = formula.map_or_else(|| spreadsheet::unguard(text), Cow::Borrowed);
    if plain.len() < text.len() {
        *text = plain.into_owned().into();
    }
}
