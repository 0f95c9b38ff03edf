//! Header fields: the spellings of a name, and the fields that `Connection` takes away from the backend.

use http::HeaderMap;
use http::header::CONNECTION;

use super::{Ambiguous, Found};
use crate::base::fields::Fields;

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

/// Fields in which proxies name the caller, beside every `X-Forwarded-*`.
const FORWARDING: [&str; 11] = [
    "forwarded",
    "forwarded-for",
    "x-forwarded",
    "x-real-ip",
    "x-client-ip",
    "x-cluster-client-ip",
    "x-original-forwarded-for",
    "x-envoy-external-address",
    "true-client-ip",
    "cf-connecting-ip",
    "fastly-client-ip",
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
pub fn values<'a>(fields: &'a HeaderMap, lower: &str) -> impl Iterator<Item = &'a [u8]> {
    fields.iter().filter(move |(name, _)| is_spelling_of(name.as_ref(), lower)).map(|(_, value)| value.as_bytes())
}

pub fn find(found: &mut Found, fields: &HeaderMap, lower: &str) {
    for (name, value) in fields.iter().filter(|(name, _)| is_spelling_of(name.as_ref(), lower)) {
        let text = String::from_utf8_lossy(value.as_bytes());
        if name == lower { found.add(&text) } else { found.add_other(&text) }
    }
}

/// Whether a backend may take a field of this name for a proxy's word about the caller.
pub fn is_forwarding(name: &[u8]) -> bool {
    const FAMILY: &str = "x-forwarded-";
    name.get(..FAMILY.len()).is_some_and(|start| is_spelling_of(start, FAMILY)) || is_among(name, &FORWARDING)
}

/// Whether a field of this lower-case name concerns one connection only.
pub fn is_hop_by_hop(name: &str) -> bool {
    matches!(name, "connection" | "keep-alive" | "te" | "transfer-encoding" | "upgrade")
        || matches!(name, "proxy-connection" | "proxy-authenticate" | "proxy-authorization")
}

pub fn is_always_judged(name: &[u8]) -> bool {
    is_among(name, &ALWAYS_JUDGED)
}

/// Refuses a request that would reach the backend without a field that it was judged by.
pub fn check_connection(fields: &HeaderMap, is_judged: impl Fn(&[u8]) -> bool) -> Result<(), Ambiguous> {
    if fields.all(CONNECTION).map(<[u8]>::len).sum::<usize>() > MAX_CONNECTION_BYTES {
        return Err(Ambiguous("Connection is longer than the limit of 256 bytes"));
    }
    if fields.tokens(CONNECTION).any(is_judged) {
        return Err(Ambiguous("Connection names a header that the backend must receive"));
    }
    Ok(())
}
