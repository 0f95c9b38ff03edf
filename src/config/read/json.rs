//! Validates a JSON document with the same readers as the files. A problem's line is the item's place in its list.

use std::collections::BTreeMap;

use serde_json::Value;
use serde_json::value::RawValue;

use super::{Reader, clients, lists, policies, tiers};
use crate::base::background::is_abandoned;
use crate::base::invalid::{Fault, Invalid, Parsed, quoted, suggest};
use crate::base::json::Extent;
use crate::config::format::{Cell, Row, Schema};
use crate::config::{Compiled, Diagnostic, FileKind, Report, Setup, Severity, Snapshot, Sources};

/// The `type` of a document.
#[derive(Clone, Copy, Debug, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum DocumentKind {
    Tiers,
    Clients,
    IpLists,
    Policies,
}

const FILE: &str = Diagnostic::REQUEST;
/// Of the fields of a call that are not read, this many are named.
pub const MAX_IGNORED: usize = 20;
/// As many as a file has rows.
const MAX_ITEMS: usize = 2_000_000;

impl DocumentKind {
    fn fields(self) -> &'static [&'static str] {
        match self {
            Self::Tiers => &["tiers"],
            Self::Clients => &["clients"],
            Self::IpLists => &["blocklist", "allowlist"],
            Self::Policies => &["policies"],
        }
    }
}

/// The top level of a document. What it holds is parsed an item at a time, since all at once it would fill the memory.
struct Document<'a> {
    fields: BTreeMap<String, &'a RawValue>,
    report: &'a Report,
}

impl<'a> Document<'a> {
    fn parse(body: &'a [u8], report: &'a Report) -> Option<Self> {
        Extent::of(body).check_depth().map_err(|invalid| report.error(FILE, 1, invalid)).ok()?;
        let whole = serde_json::from_slice::<&RawValue>(body);
        let whole = whole.map_err(|error| report.error(FILE, error.line(), not_json(&error))).ok()?;
        let mut fields: BTreeMap<String, &RawValue> = serde_json::from_str(whole.get()).unwrap_or_default();
        fields.retain(|_, value| value.get() != "null");
        Some(Self { fields, report })
    }

    fn warn_of_fields_other_than(&self, known: &[&str]) {
        for name in self.fields.keys().filter(|name| !known.contains(&name.as_str())).take(MAX_IGNORED) {
            let cause = format!("{} is not checked in this type of document", quoted(name));
            let invalid = Fault::UnknownField.because(cause, suggest(name, known.iter().copied()));
            self.report.add(Severity::Warning, FILE, 1, name, invalid);
        }
    }

    /// The field, if its text starts with `bracket`.
    fn field(&self, name: &str, (bracket, shape): (char, &str)) -> Option<&'a RawValue> {
        let found = self.fields.get(name).copied();
        let fitting = found.filter(|value| value.get().starts_with(bracket));
        if fitting.is_none() {
            let fault = if found.is_none() { Fault::MissingRequired } else { Fault::TypeError };
            let invalid =
                fault.because(format!("the document has no {shape} called {name}"), "add it at the top level");
            self.report.add(Severity::Error, FILE, 1, name, invalid);
        }
        fitting
    }

    fn value(&self, name: &str, line: usize, text: &RawValue) -> Option<Value> {
        let parse = |()| serde_json::from_str(text.get()).map_err(|error| not_json(&error));
        let parsed = Extent::of(text.get().as_bytes()).check().and_then(parse);
        parsed.map_err(|invalid| self.report.add(Severity::Error, FILE, line, name, invalid)).ok()
    }

    fn each_item(&self, name: &str, kind: FileKind, mut visit: impl FnMut(&Row<'_>)) {
        let Some(list) = self.field(name, ('[', "list")) else { return };
        let items: Vec<&RawValue> = serde_json::from_str(list.get()).unwrap_or_default();
        if items.len() > MAX_ITEMS {
            let cause = format!("the list has more than the limit of {MAX_ITEMS} items");
            return self.report.add(Severity::Error, FILE, 1, name, Fault::RangeError.because(cause, "remove some"));
        }
        for (line, text) in (1..).zip(items).take_while(|_| !self.report.is_full() && !is_abandoned()) {
            if let Some(item) = self.value(name, line, text) {
                visit(&row(name, line, &item, Some(kind), self.report));
            }
        }
    }

    fn check_tiers(&self) {
        let found = self.field("tiers", ('{', "object")).and_then(|text| self.value("tiers", 1, text));
        let Some(Value::Object(found)) = found else { return };
        let rows = (1..).zip(&found).take_while(|_| !self.report.is_full()).map(|(line, (name, tier))| {
            let limits = tier.get("limits").unwrap_or(tier);
            (name.as_str(), row(&format!("tiers.{name}"), line, limits, None, self.report))
        });
        tiers::from_rows(rows);
    }
}

/// `current` supplies what the document refers to but does not hold, such as the tiers.
pub fn validate(kind: DocumentKind, body: &[u8], current: &Snapshot) -> Report {
    let report = Report::default();
    if let Some(document) = Document::parse(body, &report) {
        document.warn_of_fields_other_than(kind.fields());
        check(kind, &document, current);
    }
    report
}

fn check(kind: DocumentKind, document: &Document<'_>, current: &Snapshot) {
    let (setup, sources) = (Setup::default(), Sources::default());
    let reader = Reader::new(&setup, &sources, document.report);
    reader.vault.get_or_init(|| current.boot.vault.clone());
    match kind {
        DocumentKind::Tiers => document.check_tiers(),
        DocumentKind::Clients => {
            let mut collector = clients::Collector::new(&reader, &current.tiers, current.boot.decides_only);
            document.each_item("clients", FileKind::Clients, |row| collector.add_key(row));
        }
        DocumentKind::IpLists => {
            let mut collector = lists::Collector::default();
            let [has_blocklist, has_allowlist] =
                ["blocklist", "allowlist"].map(|name| document.fields.contains_key(name));
            if has_blocklist {
                document.each_item("blocklist", FileKind::Blocklist, |row| collector.block(row));
            }
            if has_allowlist || !has_blocklist {
                document.each_item("allowlist", FileKind::Allowlist, |row| collector.allow(row));
            }
        }
        DocumentKind::Policies => {
            let mut jwt = current.jwt.clone();
            let Compiled { tiers, settings, boot, .. } = &**current;
            let mut collector = policies::Collector::new(&reader, tiers, settings, boot.decides_only, jwt.as_mut());
            document.each_item("policies", FileKind::Policies, |row| collector.add(row, FileKind::Policies));
        }
    }
}

/// A JSON value as a cell would spell it.
pub fn text_of(value: &Value) -> Parsed<String> {
    Ok(match value {
        Value::Null => String::new(),
        Value::String(text) => text.trim().to_owned(),
        Value::Number(_) | Value::Bool(_) => value.to_string(),
        Value::Array(items) => items.iter().map(text_of).collect::<Parsed<Vec<_>>>()?.join(" "),
        Value::Object(_) => return Err(Fault::TypeError.because("this is an object", "give it a single value")),
    })
}

fn not_json(error: &serde_json::Error) -> Invalid {
    Fault::SyntaxError.because(error.to_string(), "send valid JSON")
}

/// An item that is not an object stands for the file's first column, as in a list of addresses.
fn row<'a>(prefix: &str, line: usize, item: &'a Value, kind: Option<FileKind>, report: &'a Report) -> Row<'a> {
    let schema = kind.map(Schema::of);
    let cell = |name: &'a str, value| {
        let cell =
            Cell { name: schema.and_then(|schema| schema.column(name)).unwrap_or(name), line, ..Cell::default() };
        match text_of(value) {
            Ok(text) => Cell { text: text.into(), ..cell },
            Err(flaw) => Cell { flaw: Some(Box::new(flaw)), ..cell },
        }
    };
    let cells: Vec<Cell<'_>> = match item {
        Value::Object(fields) => fields.iter().map(|(name, value)| cell(name, value)).collect(),
        other => vec![cell(schema.map_or("limits", |schema| schema.required[0]), other)],
    };
    let has_key = cells.iter().any(|cell| cell.name == "api_key");
    let secrets = schema.map(|schema| schema.secrets(has_key)).unwrap_or_default();
    Row::new(FILE, line, &format!("{prefix}."), cells, report).holding(secrets)
}
