//! Durations, header names and variables as other products write them.

use super::warn;
use crate::base::invalid::{Fault, quoted};
use crate::config::format::Row;

const ADDRESS_HEADERS: [&str; 5] = ["x-forwarded-for", "x-real-ip", "cf-connecting-ip", "true-client-ip", "forwarded"];

pub fn about_durations(row: &Row<'_>) {
    for (name, text) in row.cells.iter().map(|cell| (cell.name, &*cell.text)) {
        if matches!(name, "limit" | "window") && has_capital_m(text) {
            let invalid = Fault::AmbiguousValue.because("M is read as minutes", "write min, or month or 30d");
            row.warn(name, invalid);
        }
        // Whole days and hours are how long spans are written in seconds.
        let looks_like_millis = |number: &u64| match name {
            "window" => *number >= 10_000 && !number.is_multiple_of(86_400),
            _ => name.ends_with("_timeout") && !number.is_multiple_of(3600),
        };
        if let Some(number) = text.parse().ok().filter(looks_like_millis).filter(|number| number.is_multiple_of(1000)) {
            let remedy = format!("write {number}ms or {number}s");
            row.warn(name, Fault::AmbiguousValue.because("a bare number is seconds, and not milliseconds", remedy));
        }
    }
}

/// As a unit of its own, which elsewhere means months.
fn has_capital_m(text: &str) -> bool {
    text.split(|c: char| !c.is_ascii_alphabetic()).any(|word| word == "M")
}

pub fn about_header_names(row: &Row<'_>) {
    for field in ["client_ip_header", "api_key_header"] {
        let name = row.text(field).unwrap_or("").to_ascii_lowercase();
        let meant = ADDRESS_HEADERS.iter().find(|known| strsim::damerau_levenshtein(known, &name) <= 2);
        if name.starts_with('$') || name.starts_with("http_") {
            warn(row, field, "this is a variable's name, which no header has", "write the header as it is sent");
        } else if let Some(meant) = meant.filter(|meant| **meant != name && !name.ends_with("forwarded")) {
            warn(row, field, format!("{} is no usual header", quoted(&name)), format!("did you mean `{meant}`?"));
        }
    }
}

/// The values of `headers` are secrets, so nothing of them is repeated.
pub fn about_route_variables(route: &Row<'_>, headers: &Row<'_>) {
    const SENT_AS_IT_IS: &str = "it looks like another product's variable, and is sent as it is written";
    if route
        .text("host_header")
        .is_some_and(|text| text.contains(['$', '%']) || matches!(text, "preserve" | "true" | "false"))
    {
        warn(route, "host_header", SENT_AS_IT_IS, "write keep, upstream or a name");
    }
    if route.text("upstream").is_some_and(|text| text.contains("/$") || text.contains("/{")) {
        warn(route, "upstream", SENT_AS_IT_IS, "leave it out, since the request's path is added anyway");
    }
    for cell in headers.cells.iter().filter(|cell| is_foreign_variable(&cell.text)) {
        warn(headers, cell.name, SENT_AS_IT_IS, "write {{clientIP}}, {{clientName}} or {{tier}}");
    }
}

/// Such as `$remote_addr`, `%DOWNSTREAM_REMOTE_ADDRESS%`, `%[src]` or `{remote_host}`.
fn is_foreign_variable(text: &str) -> bool {
    let between = |start, end| text.strip_prefix(start)?.strip_suffix(end);
    let name =
        [("$", ""), ("%", "%"), ("%[", "]"), ("{", "}")].into_iter().find_map(|(start, end)| between(start, end));
    name.is_some_and(|name| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphabetic() || "_.".contains(c)))
}
