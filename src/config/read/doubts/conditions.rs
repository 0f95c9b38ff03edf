//! Values in `when` that are written in a syntax which it does not have.

use super::{METHODS, warn};
use crate::base::invalid::quoted;
use crate::config::format::Row;
use crate::identity::networks;
use crate::policy::{Condition, Part};

pub fn about_condition(row: &Row<'_>, condition: &Condition) {
    if let Some((value, remedy)) =
        condition.values().iter().find_map(|value| Some((value, remedy(&condition.part, value)?)))
    {
        warn(row, "when", format!("{} is compared with {} as plain text", condition.part, quoted(value)), remedy);
    }
}

/// What to write, if no request is likely to have this value.
fn remedy(part: &Part, value: &str) -> Option<&'static str> {
    let has_wildcard = value.contains('*');
    if value.contains(" = ") || value.contains("!=") {
        return Some("join conditions with &, and for either of two write two policies");
    }
    if value.starts_with(['=', '~', '!', '^', '(', '[']) && *part != Part::Host
        || value.starts_with(".*")
        || value.ends_with('$')
    {
        return Some("there are only = and !=, with | between values and * for any text");
    }
    if value.contains(',') && !has_wildcard {
        return Some("set values apart with |, or write * for a comma that is meant");
    }
    match part {
        Part::Method if value == "head" => Some("HEAD counts as GET here"),
        Part::Method if !has_wildcard && !METHODS.split(' ').any(|known| known.eq_ignore_ascii_case(value)) => {
            Some("write methods like GET|POST")
        }
        Part::Path if !is_normal_path(value) => Some("write it like /users/*, with no parameter, query or last slash"),
        Part::Host if value.starts_with('.') || (value.contains([':', '/', ' ']) && !value.ends_with(']')) => {
            Some("write hosts like api.example.com|*.example.org, with no port")
        }
        Part::Ip if !has_wildcard && networks::parse(value).is_err() => Some("write it like 192.0.2.1|10.0.0.0/8"),
        Part::Client if value == "anonymous" => Some("for callers with no name write client != *"),
        _ => None,
    }
}

fn is_normal_path(value: &str) -> bool {
    let has_parameter = value.contains("/:") || value.contains('{');
    value == "/" || (value.starts_with(['/', '*']) && !value.ends_with('/') && !value.contains('?') && !has_parameter)
}
