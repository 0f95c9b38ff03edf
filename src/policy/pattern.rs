//! Endpoint patterns: `/a/b`, `/users/:id`, `/users/{id}.json`, `/login.*`, `/api/*` and `*`.

use super::partial::Partial;
use crate::base::invalid::{Parsed, not_a};
use crate::reading::path;

const MAX_SEGMENTS: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Segment {
    Literal(String),
    Parameter(String),
    Partial(Box<Partial>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    /// As it was written.
    pub text: String,
    pub segments: Vec<Segment>,
    /// Anything may follow the segments, or nothing.
    pub wildcard: bool,
}

impl Pattern {
    pub fn parse(text: &str, case_sensitive: bool) -> Parsed<Self> {
        let wrong = |remedy| Err(not_a(text, "an endpoint", remedy));
        if text != "*" && !text.starts_with('/') {
            return wrong("start it with a slash, like /api/users/:id or /api/*");
        }
        let mut written: Vec<&str> = path::segments(text).collect();
        let wildcard = written.pop_if(|last| matches!(*last, "*" | "**")).is_some();
        if written.len() > MAX_SEGMENTS {
            return wrong("use at most 64 segments");
        }
        let mut segments = Vec::with_capacity(written.len());
        for part in written {
            let name = part.strip_prefix(':').or_else(|| part.strip_prefix('{')?.strip_suffix('}'));
            segments.push(match name {
                _ if part.trim_end_matches(".*").contains('*') => {
                    return wrong("use * only as the whole last segment or after a dot, and :name for others");
                }
                _ if part.contains(['?', '#', ';', ' ']) => return wrong("give one path, with no query or space"),
                _ if matches!(part, "." | "..") => return wrong("leave out dot segments"),
                Some(name) if !name.is_empty() && !name.contains(['{', '}', '.']) => {
                    Segment::Parameter(name.to_owned())
                }
                None if !part.contains(['{', '}', '*']) => Segment::Literal(path::decode_segment(part, case_sensitive)),
                _ => match Partial::parse(part, case_sensitive) {
                    Some(partial) => Segment::Partial(Box::new(partial)),
                    None => return wrong("give a segment one parameter, like /users/:id or /users/{id}.json"),
                },
            });
        }
        Ok(Self { text: text.to_owned(), segments, wildcard })
    }

    pub fn score(&self) -> u32 {
        let parameters = self.segments.iter().filter(|segment| !matches!(segment, Segment::Literal(_))).count() as u32;
        match parameters {
            _ if self.wildcard => 100,
            0 => 1000,
            _ => 500u32.saturating_sub(10 * parameters),
        }
    }

    pub fn literal_length(&self) -> usize {
        let length = |segment: &Segment| match segment {
            Segment::Literal(text) => text.len() + 1,
            Segment::Parameter(_) => 0,
            Segment::Partial(partial) => partial.literal_length(),
        };
        self.segments.iter().map(length).sum()
    }

    pub fn has_parameter(&self, name: &str) -> bool {
        self.segments.iter().any(|segment| segment.parameter() == Some(name))
    }

    /// The value of that parameter in a reading that matches.
    pub fn parameter<'r>(&self, name: &str, reading: &'r str) -> Option<&'r str> {
        match self.segments.iter().zip(path::segments(reading)).find(|(own, _)| own.parameter() == Some(name))? {
            (Segment::Partial(partial), found) => partial.value_in(found),
            (_, found) => Some(found),
        }
    }

    pub fn has_partial_segment(&self) -> bool {
        self.segments.iter().any(|segment| matches!(segment, Segment::Partial(_)))
    }

    /// Whether a path that matches has each literal segment in the case that it is written in here, or in lower case.
    pub(super) fn has_case_of(&self, raw: &str) -> bool {
        let mut pairs = self.segments.iter().zip(path::segments(&self.text)).zip(path::segments(raw));
        pairs.all(|((segment, written), sent)| match segment {
            Segment::Literal(text) => {
                [text, &path::decode_segment(written, true)].contains(&&path::decode_segment(sent, true))
            }
            Segment::Parameter(_) => true,
            Segment::Partial(partial) => partial.value_in(&path::decode_segment(sent, true)).is_some(),
        })
    }

    /// For one-off questions; requests go through the index.
    pub fn matches(&self, reading: &str) -> bool {
        let mut found = path::segments(reading);
        let fits = |segment: &Segment| match segment {
            Segment::Literal(text) => found.next() == Some(text),
            Segment::Parameter(_) => found.next().is_some(),
            Segment::Partial(partial) => found.next().and_then(|segment| partial.value_in(segment)).is_some(),
        };
        self.segments.iter().all(fits) && (self.wildcard || found.next().is_none())
    }

    /// The same for any two patterns that match the same paths.
    pub fn shape(&self) -> String {
        let shape = |segment: &Segment| match segment {
            Segment::Literal(text) => text.clone(),
            Segment::Parameter(_) => ":".to_owned(),
            Segment::Partial(partial) => partial.shape(),
        };
        let parts = self.segments.iter().map(shape).chain(self.wildcard.then(|| "*".to_owned()));
        format!("/{}", parts.collect::<Vec<_>>().join("/"))
    }
}

impl Segment {
    fn parameter(&self) -> Option<&str> {
        match self {
            Self::Literal(_) => None,
            Self::Parameter(name) => Some(name),
            Self::Partial(partial) => partial.name.as_deref(),
        }
    }
}
