//! What hyper has no setting for, mended in the bytes that it writes.

use std::collections::VecDeque;

use http::{HeaderMap, HeaderName, StatusCode};
use memchr::memmem;

use crate::base::Map;

const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";
const LAST_CHUNK: &[u8] = b"0\r\n\r\n";
/// The starts of those lines of ours that are not in title case: as hyper writes them, and as we spell them.
const SPELLINGS: [(&[u8], &[u8]); 5] = [
    (b"X-Ratelimit-", b"X-RateLimit-"),
    (b"Ratelimit", b"RateLimit"),
    (b"Www-Authenticate:", b"WWW-Authenticate:"),
    (b"Te:", b"TE:"),
    (b"Grpc-", b"grpc-"),
];

/// The changes that are due to hyper's next write.
#[derive(Default)]
pub struct Retouch {
    /// hyper invites a body as soon as we look for it, but only the upstream knows whether it wants one.
    pub drops_continue: bool,
    /// The head holds fields of our own, whose spelling hyper does not know.
    pub respells: bool,
    /// The names as they came, if hyper's grouping of repeated names would change their order.
    pub order: Vec<HeaderName>,
    /// hyper writes only those that were declared.
    pub trailers: Option<Box<HeaderMap>>,
}

impl Retouch {
    pub fn is_due(&self) -> bool {
        self.drops_continue || self.respells || !self.order.is_empty() || self.trailers.is_some()
    }

    /// `written` is everything that hyper has had to write since its last flush.
    pub fn apply(&mut self, written: &mut Vec<u8>) {
        if std::mem::take(&mut self.drops_continue) && written.starts_with(CONTINUE) {
            written.drain(..CONTINUE.len());
        }
        if !self.order.is_empty() {
            reorder(written, std::mem::take(&mut self.order));
        }
        if std::mem::take(&mut self.respells) {
            respell(written);
        }
        if let Some(trailers) = self.trailers.take().filter(|_| written.ends_with(LAST_CHUNK)) {
            written.truncate(written.len() - b"\r\n".len());
            write_fields(written, &trailers);
        }
    }
}

/// Empty unless a name is repeated. hyper's values are slices of one buffer, so their addresses tell the order.
pub fn order_of(fields: &HeaderMap) -> Vec<HeaderName> {
    if fields.len() == fields.keys_len() {
        return Vec::new();
    }
    let mut lines: Vec<_> = fields.iter().collect();
    lines.sort_by_key(|(_, value)| value.as_bytes().as_ptr());
    lines.into_iter().map(|(name, _)| name.clone()).collect()
}

/// For interim replies, which hyper's server does not send, and for refusing what it could not parse.
pub fn write_head(out: &mut Vec<u8>, status: StatusCode, fields: &HeaderMap) {
    let reason = status.canonical_reason().unwrap_or("");
    out.extend(format!("HTTP/1.1 {} {reason}\r\n", status.as_str()).bytes());
    write_fields(out, fields);
}

fn write_fields(out: &mut Vec<u8>, fields: &HeaderMap) {
    for (name, value) in fields {
        for word in name.as_str().split_inclusive('-') {
            out.extend(word[..1].to_ascii_uppercase().bytes().chain(word[1..].bytes()));
        }
        out.extend([b": ", value.as_bytes(), b"\r\n"].concat());
    }
    out.extend(b"\r\n");
}

fn respell(message: &mut [u8]) {
    let mut rest = message;
    while let Some(end) = memchr::memchr(b'\n', rest) {
        rest = &mut rest[end + 1..];
        if rest.starts_with(b"\r") {
            return;
        }
        if let Some((_, ours)) = SPELLINGS.iter().find(|(hypers, _)| rest.starts_with(hypers)) {
            rest[..ours.len()].copy_from_slice(ours);
        }
    }
}

fn reorder(message: &mut [u8], order: Vec<HeaderName>) {
    let Some((first, last)) = memchr::memchr(b'\n', message).zip(memmem::find(message, b"\n\r\n")) else { return };
    let mut positions: Map<HeaderName, VecDeque<usize>> = Map::default();
    order.into_iter().enumerate().for_each(|(position, name)| positions.entry(name).or_default().push_back(position));
    let mut position_of = |line: &[u8]| {
        let name = HeaderName::from_bytes(line.split(|byte| *byte == b':').next()?).ok()?;
        positions.get_mut(&name)?.pop_front()
    };
    let fields = &mut message[first + 1..last + 1];
    let lines = fields.split_inclusive(|byte| *byte == b'\n');
    let mut lines: Vec<_> = lines.map(|line| (position_of(line).unwrap_or(usize::MAX), line)).collect();
    lines.sort_by_key(|(position, _)| *position);
    let sorted: Vec<u8> = lines.into_iter().flat_map(|(_, line)| line).copied().collect();
    fields.copy_from_slice(&sorted);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn grouped_fields_regain_their_order_and_the_body_is_untouched(
            names in prop::collection::vec("[a-cA-C]", 1..12),
            body in "(Te: a|b: 1|\r\n){0,6}",
        ) {
            let mut lines: Vec<_> = names.iter().enumerate().map(|(number, name)| format!("{name}: {number}\r\n")).collect();
            let message = |lines: &[String], own| format!("HTTP/1.1 200 OK\r\n{}{own}: 1\r\n\r\n{body}", lines.concat());
            let expected = message(&lines, "X-RateLimit-Limit");
            lines.sort_by_key(|line| line[..1].to_lowercase());
            let mut written = message(&lines, "X-Ratelimit-Limit").into_bytes();
            let order = names.iter().map(|name| name.parse().unwrap()).collect();
            Retouch { respells: true, order, ..Retouch::default() }.apply(&mut written);
            prop_assert_eq!(String::from_utf8(written).unwrap(), expected);
        }
    }
}
