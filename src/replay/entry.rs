//! One log line: the common or combined format, or the gateway's own JSON.

use std::net::IpAddr;

use compact_str::CompactString;
use http::HeaderMap;
use http::Method;
use jiff::fmt::strtime;

use crate::base::dates;
use crate::identity::address;
use crate::observe::{AccessLine, Outcome};
use crate::policy::Ending;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub time: u64,
    pub address: IpAddr,
    pub method: Method,
    pub target: CompactString,
    pub status: u16,
    /// From the field that nginx's usual format adds after the user agent.
    pub forwarded_for: CompactString,
    /// What only the gateway's own log knows.
    pub ours: Option<Box<Known>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Known {
    pub host: CompactString,
    pub client: Option<CompactString>,
    pub tier: Option<CompactString>,
    pub decision: Outcome,
    pub preflight: bool,
}

/// Remembers the last time that it read, since a busy log repeats it line after line.
#[derive(Default)]
pub struct Parser {
    last_stamp: Vec<u8>,
    last_time: u64,
}

impl Parser {
    pub fn parse(&mut self, line: &[u8]) -> Option<Entry> {
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii();
        if line.starts_with(b"{") { parse_ours(line) } else { self.parse_common(line) }
    }

    /// `192.0.2.1 - user [10/Oct/2026:13:55:36 +0000] "GET / HTTP/1.1" 200 12 "referer" "agent" "forwarded for"`
    fn parse_common(&mut self, line: &[u8]) -> Option<Entry> {
        let (address, rest) = split_at(line, b' ')?;
        let (_, rest) = split_at(rest, b'[')?;
        let (stamp, rest) = split_at(rest, b']')?;
        let (request, rest) = quoted(rest)?;
        let (method, request) = split_at(request, b' ')?;
        let target = split_at(request, b' ').map_or(request, |(target, _)| target);
        let third_quoted = || quoted(quoted(quoted(rest)?.1)?.1).map(|(field, _)| field);
        Some(Entry {
            time: self.time_of(stamp)?,
            address: address::parse_node(str::from_utf8(address).ok()?)?,
            method: Method::from_bytes(method).ok()?,
            target: CompactString::from_utf8_lossy(target),
            status: str::from_utf8(rest.trim_ascii_start().get(..3)?).ok()?.parse().ok()?,
            forwarded_for: CompactString::from_utf8_lossy(
                third_quoted().filter(|field| *field != b"-").unwrap_or_default(),
            ),
            ours: None,
        })
    }

    fn time_of(&mut self, stamp: &[u8]) -> Option<u64> {
        if self.last_stamp != stamp || stamp.is_empty() {
            let usual = strtime::parse("%d/%b/%Y:%H:%M:%S %z", stamp).and_then(|parts| parts.to_timestamp());
            self.last_time = dates::millis(usual.ok().or_else(|| str::from_utf8(stamp).ok()?.parse().ok())?);
            stamp.clone_into(&mut self.last_stamp);
        }
        Some(self.last_time)
    }
}

fn parse_ours(line: &[u8]) -> Option<Entry> {
    let AccessLine { time, address, method, host, path, client, tier, decision, status, preflight, .. } =
        serde_json::from_slice(line).ok()?;
    Some(Entry {
        time: dates::millis(time),
        address,
        method: Method::from_bytes(method.as_bytes()).ok()?,
        target: path.into(),
        status,
        forwarded_for: CompactString::default(),
        ours: Some(Box::new(Known {
            host: host.into(),
            client: client.map(Into::into),
            tier: tier.map(Into::into),
            decision,
            preflight,
        })),
    })
}

fn split_at(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memchr(separator, bytes).map(|at| (&bytes[..at], &bytes[at + 1..]))
}

/// The next field in quotes, and what follows it. Apache puts a backslash before a quote inside one.
fn quoted(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (_, inside) = split_at(bytes, b'"')?;
    let is_escaped = |at: &usize| inside[..*at].iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 1;
    memchr::memchr_iter(b'"', inside).find(|at| !is_escaped(at)).map(|at| (&inside[..at], &inside[at + 1..]))
}

/// How a request with this logged status ended. 499 says that the client left.
pub fn ending(status: u16, fields: &HeaderMap) -> Ending<'_> {
    if status == 499 { Ending::Abandoned { fields } } else { Ending::Replied { status, fields } }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn no_user_agent_changes_the_other_fields(agent in "[ -~]{0,30}", target in "/[a-z?=\\[\\]]{0,9}", cut in 0..70usize) {
            let agent = agent.replace('\\', "\\\\").replace('"', "\\\"");
            let line = format!(r#"::1 - ann [01/Mar/2027:01:00:00 +0100] "POST {target} HTTP/1.1" 401 5 "-" "{agent}" "192.0.2.1""#);
            let entry = Parser::default().parse(line.as_bytes()).unwrap();
            prop_assert_eq!(dates::format(entry.time), "2027-03-01T00:00:00Z");
            prop_assert_eq!((entry.target.as_str(), entry.status, entry.forwarded_for.as_str()), (target.as_str(), 401, "192.0.2.1"));
            prop_assert!(Parser::default().parse(&line.as_bytes()[..cut]).is_none_or(|short| short.status == 401));
        }
    }
}
