//! Validates a JSON document with the same readers as the files. A problem's line is the item's place in its list.

use serde_json::Value;

use super::{Reader, clients, lists, policies, tiers};
use crate::base::invalid::{Fault, Parsed};
use crate::config::format::{Cell, Row, Schema};
use crate::config::{Compiled, FileKind, Report, Setup, Severity, Snapshot, Sources};

/// The `type` of a document.
#[derive(Clone, Copy, Debug, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum DocumentKind {
    Tiers,
    Clients,
    IpLists,
    Policies,
}

const FILE: &str = "request";

/// `current` supplies what the document refers to but does not hold, such as the tiers.
pub fn validate(kind: DocumentKind, body: &[u8], current: &Snapshot) -> Report {
    let (report, setup, sources) = (Report::default(), Setup::default(), Sources::default());
    let document: Value = match serde_json::from_slice(body) {
        Ok(document) => document,
        Err(error) => {
            report.error(FILE, error.line(), Fault::SyntaxError.because(error.to_string(), "send valid JSON"));
            return report;
        }
    };
    let reader = Reader::new(&setup, &sources, &report);
    reader.vault.get_or_init(|| current.boot.vault.clone());
    let each_item = |name: &str, kind: FileKind, visit: &mut dyn FnMut(&Row<'_>)| match &document[name] {
        Value::Array(items) => {
            (1..).zip(items).for_each(|(line, item)| visit(&row(name, line, item, Some(kind), &report)));
        }
        other => report.add(Severity::Error, FILE, 1, name, wrong_shape(name, other, "list")),
    };
    match kind {
        DocumentKind::Tiers => match &document["tiers"] {
            Value::Object(found) => {
                let rows = (1..).zip(found).map(|(line, (name, tier))| {
                    let limits = tier.get("limits").unwrap_or(tier);
                    (name.as_str(), row(&format!("tiers.{name}"), line, limits, None, &report))
                });
                tiers::from_rows(rows);
            }
            other => report.add(Severity::Error, FILE, 1, "tiers", wrong_shape("tiers", other, "object")),
        },
        DocumentKind::Clients => {
            let mut collector = clients::Collector::new(&reader, &current.tiers, current.boot.decides_only);
            each_item("clients", FileKind::Clients, &mut |row| collector.add_key(row));
        }
        DocumentKind::IpLists => {
            let mut collector = lists::Collector::default();
            let [has_blocklist, has_allowlist] = ["blocklist", "allowlist"].map(|name| !document[name].is_null());
            if has_blocklist {
                each_item("blocklist", FileKind::Blocklist, &mut |row| collector.block(row));
            }
            if has_allowlist || !has_blocklist {
                each_item("allowlist", FileKind::Allowlist, &mut |row| collector.allow(row));
            }
        }
        DocumentKind::Policies => {
            let mut jwt = current.jwt.clone();
            let Compiled { tiers, settings, boot, .. } = &**current;
            let mut collector = policies::Collector::new(&reader, tiers, settings, boot.decides_only, jwt.as_mut());
            each_item("policies", FileKind::Policies, &mut |row| collector.add(row, FileKind::Policies));
        }
    }
    report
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

fn wrong_shape(name: &str, found: &Value, shape: &str) -> crate::base::invalid::Invalid {
    let fault = if found.is_null() { Fault::MissingRequired } else { Fault::TypeError };
    fault.because(format!("the document has no {shape} called {name}"), "add it at the top level")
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
