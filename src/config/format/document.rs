//! The TOML file, as tables of [`Row`]s.

use toml_edit::{Item, TableLike, Value};

use super::{Cell, Row, Text, variables};
use crate::base::invalid::{Fault, Parsed};
use crate::base::memory;
use crate::config::{Report, Setup};

const MAX_BYTES: usize = 32 << 20;
/// These come along with text from a web page, and look like what TOML wants.
const PASTED: [char; 6] = ['\u{a0}', '\u{200b}', '“', '”', '‘', '’'];

/// The parsed settings file.
pub struct Document<'a> {
    file: String,
    parsed: toml_edit::Document<String>,
    line_starts: Vec<usize>,
    setup: &'a Setup,
    report: &'a Report,
}

impl<'a> Document<'a> {
    pub fn parse(file: String, bytes: &[u8], setup: &'a Setup, report: &'a Report) -> Option<Self> {
        if bytes.len() > MAX_BYTES {
            let cause = format!("the file is larger than the limit of {} MiB", MAX_BYTES >> 20);
            report.error(&file, 1, Fault::RangeError.because(cause, "move policies to the CSV file"));
            return None;
        }
        memory::check_room_for(memory_to_parse(bytes)).map_err(|invalid| report.error(&file, 1, invalid)).ok()?;
        let text = Text::decode(bytes).map_err(|invalid| report.error(&file, 1, invalid)).ok()?.content;
        let line_starts: Vec<usize> = text.match_indices('\n').map(|(at, _)| at + 1).collect();
        let pasted: Vec<usize> =
            text.match_indices(PASTED).map(|(at, _)| line_of(&line_starts, Some(at..at))).collect();
        match toml_edit::Document::parse(text) {
            Ok(parsed) => Some(Self { file, parsed, line_starts, setup, report }),
            Err(error) => {
                // The parser's own rendering quotes the line, which may hold a secret.
                let line = line_of(&line_starts, error.span());
                let remedy = match pasted.contains(&line) {
                    true => "the line has a no-break space or a curly quote; type it again with plain ones",
                    false => "write key = value, with text in straight quotes, as in limit = \"100/min\"",
                };
                report.error(&file, line, Fault::SyntaxError.because(error.message().trim(), remedy));
                None
            }
        }
    }

    pub fn has(&self, path: &str) -> bool {
        self.item(path).is_some() || self.flags_in(path).next().is_some()
    }

    /// The table at a dotted path ("" for the top), with any flags laid over it. An absent table is an empty row.
    pub fn table(&self, path: &str) -> Row<'_> {
        let mut row = self.row(path, self.item(path));
        for (name, text) in self.flags_in(path) {
            row.cells.retain(|cell| cell.name != name);
            row.cells.push(Cell { name, line: 1, text: text.into(), from_flag: true, ..Cell::default() });
        }
        row
    }

    /// Each table inside the one at `path`, with its name.
    pub fn tables_in<'d>(&'d self, path: &'d str) -> impl Iterator<Item = (&'d str, Row<'d>)> {
        let table = self.item(path).and_then(|item| self.as_table(path, item));
        let items = table.into_iter().flat_map(TableLike::iter);
        items.map(move |(name, item)| (name, self.row(&format!("{path}.{name}"), Some(item))))
    }

    /// The tables of an array such as `[[policy]]`.
    pub fn array<'d>(&'d self, name: &'d str) -> impl Iterator<Item = Row<'d>> {
        self.tables(name).map(move |(table, line)| self.row_of(name, line, Some(table)))
    }

    /// The same, each with the table that it holds under `inner`.
    pub fn array_with<'d>(&'d self, name: &'d str, inner: &'d str) -> impl Iterator<Item = (Row<'d>, Row<'d>)> {
        self.tables(name).map(move |(table, line)| {
            (self.row_of(name, line, Some(table)), self.row(&format!("{name}.{inner}"), table.get(inner)))
        })
    }

    /// With the line that each starts on.
    fn tables<'d>(&'d self, name: &str) -> impl Iterator<Item = (&'d dyn TableLike, usize)> {
        let item = self.item(name);
        let tables: Option<Vec<(&dyn TableLike, _)>> = match item {
            None => Some(Vec::new()),
            Some(Item::ArrayOfTables(tables)) => Some(tables.iter().map(|table| (table as _, table.span())).collect()),
            Some(item) => item.as_array().and_then(|values| {
                values.iter().map(|value| Some((value.as_inline_table()? as _, value.span()))).collect()
            }),
        };
        if tables.is_none() {
            let invalid =
                Fault::TypeError.because("this is not a list of tables", format!("start each with [[{name}]]"));
            self.row_of(name, line_of(&self.line_starts, item.and_then(Item::span)), None).error("", invalid);
        }
        tables.into_iter().flatten().map(|(table, span)| (table, line_of(&self.line_starts, span)))
    }

    fn item(&self, path: &str) -> Option<&Item> {
        path.split('.').filter(|name| !name.is_empty()).try_fold(self.parsed.as_item(), |item, name| item.get(name))
    }

    fn flags_in(&self, path: &str) -> impl Iterator<Item = (&'static str, &'a str)> {
        self.setup.overrides.settings.iter().filter_map(move |(dotted, text)| {
            let (table, name) = dotted.rsplit_once('.').unwrap_or(("", dotted));
            (table == path).then_some((name, text.as_str()))
        })
    }

    fn as_table<'d>(&self, path: &str, item: &'d Item) -> Option<&'d dyn TableLike> {
        if item.as_table_like().is_none() {
            let invalid = Fault::TypeError.because("this is not a table", format!("put its settings under [{path}]"));
            self.row_of(path, line_of(&self.line_starts, item.span()), None).error("", invalid);
        }
        item.as_table_like()
    }

    fn row<'d>(&'d self, path: &str, item: Option<&'d Item>) -> Row<'d> {
        let line = line_of(&self.line_starts, item.and_then(Item::span));
        self.row_of(path, line, item.and_then(|item| self.as_table(path, item)))
    }

    fn row_of<'d>(&'d self, path: &str, line: usize, table: Option<&'d dyn TableLike>) -> Row<'d> {
        let cell = |(name, item): (&'d str, &Item)| {
            let key_span = table.and_then(|table| table.key(name)?.span());
            let cell = Cell { name, line: line_of(&self.line_starts, key_span), ..Cell::default() };
            let expand = |value| text_of(value).and_then(|text| variables::expand(&text, &self.setup.environment));
            let member = |value| Some(expand(Some(value)).ok()?.0.trim().to_owned());
            let members = item.as_array().and_then(|values| values.iter().map(member).collect());
            match expand(item.as_value()) {
                Ok((text, fallbacks)) => Cell { text: text.trim().to_owned().into(), members, fallbacks, ..cell },
                Err(flaw) => Cell { flaw: Some(Box::new(flaw)), ..cell },
            }
        };
        let cells = table.into_iter().flat_map(TableLike::iter).map(cell).collect();
        let prefix = if path.is_empty() { String::new() } else { format!("{path}.") };
        Row::new(&self.file, line, &prefix, cells, self.report)
    }
}

/// An estimate in bytes, from what the parser was measured to take for a key and for a member of a list or a path.
fn memory_to_parse(text: &[u8]) -> u64 {
    let count = |marks: &[u8]| text.iter().filter(|byte| marks.contains(byte)).count() as u64;
    (1350 * count(b"=")).max(450 * count(b",[{."))
}

fn line_of(line_starts: &[usize], span: Option<std::ops::Range<usize>>) -> usize {
    span.map_or(1, |span| line_starts.partition_point(|start| *start <= span.start) + 1)
}

/// Every value is read as text, so that any of them can come from a variable. A list's items are set apart by spaces.
fn text_of(value: Option<&Value>) -> Parsed<String> {
    Ok(match value {
        Some(Value::String(text)) => text.value().clone(),
        Some(Value::Integer(number)) => number.value().to_string(),
        Some(Value::Float(number)) => number.value().to_string(),
        Some(Value::Boolean(truth)) => truth.value().to_string(),
        Some(Value::Datetime(time)) => time.value().to_string(),
        Some(Value::Array(items)) => {
            items.iter().map(|item| text_of(Some(item))).collect::<Parsed<Vec<_>>>()?.join(" ")
        }
        Some(Value::InlineTable(_)) | None => {
            return Err(Fault::TypeError.because("this is a table", "give it a single value"));
        }
    })
}
