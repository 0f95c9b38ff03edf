//! The `per` field: which requests share a counter.

use std::fmt;

use percent_encoding::percent_decode;

use super::{Facts, Policy, body, path};
use crate::base::invalid::{Fault, Parsed, not_a, suggest};
use crate::base::values;
use crate::identity::{Caller, subject};
use crate::message::Known;

const MAX_PARTS: usize = 8;

/// In the order that they stand in a counter's key, whatever order they were written in.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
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

/// What a request holds for one part.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Found {
    #[default]
    Nothing,
    Empty,
    One(u64),
    Conflict,
}

impl Found {
    pub fn and(self, text: &str) -> Self {
        let next = if text.trim().is_empty() { Self::Empty } else { Self::One(subject::of_text(text)) };
        if self == Self::Nothing || self == next { next } else { Self::Conflict }
    }

    pub fn and_form_field(self, form: &[u8], name: &str) -> Self {
        form_urlencoded::parse(form).filter(|(key, _)| key == name).fold(self, |found, (_, value)| found.and(&value))
    }
}

impl Part {
    pub fn parse_list(text: &str) -> Parsed<Vec<Self>> {
        let mut parts = text.split('+').map(|part| Self::parse(part.trim())).collect::<Parsed<Vec<_>>>()?;
        parts.sort();
        parts.dedup();
        if parts.len() > MAX_PARTS {
            return Err(Fault::RangeError.because("there are too many parts", format!("use {MAX_PARTS} or fewer")));
        }
        Ok(parts)
    }

    fn parse(text: &str) -> Parsed<Self> {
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

    pub(super) fn find(&self, policy: &Policy, facts: &Facts<'_>, reading: &str) -> Found {
        let Facts { head, caller, .. } = facts;
        let by_address = || subject::of_address(facts.address, facts.ipv6_prefix);
        let nothing = Found::Nothing;
        match self {
            Self::Client => Found::One(caller.client().map_or_else(by_address, |client| client.subject)),
            Self::Ip => Found::One(by_address()),
            Self::Global | Self::Endpoint => Found::One(0),
            Self::Path => nothing.and(reading),
            Self::Method => nothing.and(if head.method == http::Method::HEAD { "GET" } else { head.method.as_str() }),
            Self::Host => nothing.and(head.host()),
            Self::Header(name) => {
                head.fields.named(name).fold(nothing, |found, value| found.and(&String::from_utf8_lossy(value)))
            }
            Self::Cookie(name) => {
                let pairs = head.fields.all(Known::Cookie).flat_map(|line| line.split(|byte| *byte == b';'));
                let values = pairs.filter_map(|pair| {
                    pair.trim_ascii().strip_prefix(name.as_bytes())?.trim_ascii().strip_prefix(b"=").map(percent_decode)
                });
                values.fold(nothing, |found, value| found.and(value.decode_utf8_lossy().trim().trim_matches('"')))
            }
            Self::Query(name) => nothing.and_form_field(head.query().unwrap_or("").as_bytes(), name),
            Self::Param(name) => {
                let position = policy.matcher.endpoint.as_ref().and_then(|pattern| pattern.parameter_position(name));
                position.and_then(|at| path::segments(reading).nth(at)).map_or(nothing, |value| nothing.and(value))
            }
            Self::Jwt(name) => match caller {
                Caller::Token(token) => token.claim(name).map(subject::of_exact_text).map_or(nothing, Found::One),
                _ => nothing,
            },
            Self::Body(name) => body::find(&head.fields, facts.body.unwrap_or_default(), name),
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
