//! The `per` field: which requests share a counter.

use std::fmt;

use super::{Facts, Pattern, Reading};
use crate::base::invalid::{Fault, Parsed, not_a, suggest};
use crate::base::values;
use crate::identity::{Caller, subject};
use crate::reading::{Found, body, cookies, fields, form};

const MAX_PARTS: usize = 8;

/// In the order that they stand in a counter's key, whatever order they were written in.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Part {
    Client,
    Ip,
    Jwt(String),
    Header(String),
    Cookie(String),
    Body(String),
    Query(String),
    Param(String),
    Host,
    Path,
    Method,
    Endpoint,
    Global,
}

/// Sorted and without repeats, so that the order in which they were written does not matter.
pub(super) fn parse_set<T: Ord>(
    text: &str,
    separator: char,
    parse: fn(&str) -> Parsed<T>,
    (most, what): (usize, &str),
) -> Parsed<Vec<T>> {
    let mut members = text.split(separator).map(|member| parse(member.trim())).collect::<Parsed<Vec<_>>>()?;
    members.sort();
    members.dedup();
    if members.len() > most {
        return Err(Fault::RangeError.because(format!("there are too many {what}"), format!("use {most} or fewer")));
    }
    Ok(members)
}

impl Part {
    pub fn parse_list(text: &str) -> Parsed<Vec<Self>> {
        parse_set(text, '+', Self::parse, (MAX_PARTS, "parts"))
    }

    pub(super) fn parse(text: &str) -> Parsed<Self> {
        let (kind, name) = text.split_once(':').map_or((text, ""), |(kind, name)| (kind.trim(), name.trim()));
        Ok(match (kind.to_ascii_lowercase().as_str(), name.to_owned()) {
            ("client", _) if name.is_empty() => Self::Client,
            ("ip", _) if name.is_empty() => Self::Ip,
            ("global", _) if name.is_empty() => Self::Global,
            ("endpoint", _) if name.is_empty() => Self::Endpoint,
            ("path", _) if name.is_empty() => Self::Path,
            ("method", _) if name.is_empty() => Self::Method,
            ("host", _) if name.is_empty() => Self::Host,
            _ if name.is_empty() || name.contains([' ', ',', ';']) => return Err(Self::unknown(text)),
            ("header", name) => Self::Header(values::header_name(&name)?),
            ("cookie", name) => Self::Cookie(name),
            ("query", name) => Self::Query(name),
            ("param", name) => Self::Param(name),
            ("jwt", name) => Self::Jwt(name),
            ("body", name) => Self::Body(name),
            _ => return Err(Self::unknown(text)),
        })
    }

    fn unknown(text: &str) -> crate::base::invalid::Invalid {
        let known = "client ip global endpoint path method host header:NAME cookie:NAME query:NAME param:NAME \
                     jwt:CLAIM body:FIELD";
        not_a(text, "something to count by", format!("join parts with +; {}", suggest(text, known.split(' '))))
    }

    /// `global` and `endpoint` are the same for every request of a policy.
    pub fn varies(&self) -> bool {
        !matches!(self, Self::Global | Self::Endpoint)
    }

    pub fn can_be_missing(&self) -> bool {
        matches!(self, Self::Jwt(_) | Self::Header(_) | Self::Cookie(_) | Self::Body(_) | Self::Query(_))
    }

    /// The value of a part that the gateway itself establishes, and that so has only one reading.
    #[inline]
    pub(super) fn caller(&self, facts: &Facts<'_>) -> Option<u64> {
        let by_address = || subject::of_address(facts.address, facts.ipv6_prefix);
        match self {
            Self::Client => Some(facts.caller.client().map_or_else(by_address, |client| client.subject)),
            Self::Ip => Some(by_address()),
            _ => None,
        }
    }

    pub(super) fn find(&self, facts: &Facts<'_>, reading: Reading<'_>, endpoint: Option<&Pattern>) -> Found {
        match (self, facts.caller) {
            (Self::Client | Self::Ip, _) => Found::of_subject(self.caller(facts)),
            (Self::Jwt(name), Caller::Token(token)) => Found::of_subject(token.claim(name).map(subject::of_exact_text)),
            _ => {
                let mut found = Found::default();
                self.add_sent(&mut found, facts, reading, endpoint);
                found
            }
        }
    }

    /// Adds the values of a part that the caller chooses.
    pub(super) fn add_sent(
        &self,
        found: &mut Found,
        facts: &Facts<'_>,
        reading: Reading<'_>,
        endpoint: Option<&Pattern>,
    ) {
        let head = facts.head;
        match self {
            Self::Client | Self::Ip | Self::Jwt(_) | Self::Global | Self::Endpoint => {}
            Self::Path => found.add(reading.path),
            Self::Method if reading.method.as_str().eq_ignore_ascii_case("HEAD") => found.add("GET"),
            Self::Method => found.add(reading.method.as_str()),
            Self::Host => found.add(head.host()),
            Self::Header(name) => fields::find(found, &head.fields, name),
            Self::Cookie(name) => cookies::find(found, &head.fields, name),
            Self::Query(name) => form::find(found, head.query().unwrap_or("").as_bytes(), name),
            Self::Param(name) => {
                found.add(endpoint.and_then(|pattern| pattern.parameter(name, reading.path)).unwrap_or(""));
            }
            Self::Body(name) => facts.body.bytes().into_iter().for_each(|bytes| body::find(found, head, bytes, name)),
        }
    }
}

impl fmt::Display for Part {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, name) = match self {
            Self::Client => ("client", ""),
            Self::Ip => ("ip", ""),
            Self::Global => ("global", ""),
            Self::Endpoint => ("endpoint", ""),
            Self::Path => ("path", ""),
            Self::Method => ("method", ""),
            Self::Host => ("host", ""),
            Self::Header(name) => ("header:", name.as_str()),
            Self::Cookie(name) => ("cookie:", name.as_str()),
            Self::Query(name) => ("query:", name.as_str()),
            Self::Param(name) => ("param:", name.as_str()),
            Self::Jwt(name) => ("jwt:", name.as_str()),
            Self::Body(name) => ("body:", name.as_str()),
        };
        write!(formatter, "{kind}{name}")
    }
}
