//! Header fields: the spellings of a name, and the fields that `Connection` takes away from the backend.

use super::{Ambiguous, Found};
use crate::message::{Fields, Known};

/// No ordinary client comes near this, and it bounds the work of dropping the fields that are named.
const MAX_CONNECTION_BYTES: usize = 256;
/// Fields that the gateway goes by whatever its configuration.
const ALWAYS_JUDGED: [&str; 13] = [
    "authorization",
    "cookie",
    "content-type",
    "content-encoding",
    "content-digest",
    "signature",
    "signature-input",
    "origin",
    "access-control-request-method",
    "forwarded",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
];

/// CGI and WSGI give `X_User` and `X-User` to the application under one name.
#[inline]
pub fn is_spelling_of(name: &[u8], lower: &str) -> bool {
    let fold = |byte: u8| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
    name.len() == lower.len() && name.iter().zip(lower.bytes()).all(|(own, other)| fold(*own) == fold(other))
}

#[inline]
pub fn is_among(name: &[u8], names: &[&str]) -> bool {
    names.iter().any(|lower| is_spelling_of(name, lower))
}

/// The value of every line whose name is a spelling of `lower`.
pub fn values<'a>(fields: &'a Fields, lower: &str) -> impl Iterator<Item = &'a [u8]> {
    fields.iter().filter(move |field| is_spelling_of(field.name(), lower)).map(|field| field.value())
}

pub fn find(fields: &Fields, lower: &str) -> Found {
    let mut found = Found::default();
    for field in fields.iter().filter(|field| is_spelling_of(field.name(), lower)) {
        let text = String::from_utf8_lossy(field.value());
        if field.name().eq_ignore_ascii_case(lower.as_bytes()) { found.add(&text) } else { found.add_other(&text) }
    }
    found
}

pub fn is_always_judged(name: &[u8]) -> bool {
    is_among(name, &ALWAYS_JUDGED)
}

/// Refuses a request that would reach the backend without a field that it was judged by.
pub fn check_connection(fields: &Fields, is_judged: impl Fn(&[u8]) -> bool) -> Result<(), Ambiguous> {
    if fields.all(Known::Connection).map(<[u8]>::len).sum::<usize>() > MAX_CONNECTION_BYTES {
        return Err(Ambiguous("Connection is longer than the limit of 256 bytes"));
    }
    if fields.tokens(Known::Connection).any(is_judged) {
        return Err(Ambiguous("Connection names a header that the backend must receive"));
    }
    Ok(())
}
