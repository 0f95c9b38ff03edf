//! A request's method, target and fields.

use http::header::{ACCESS_CONTROL_REQUEST_METHOD, CONTENT_TYPE, HOST, ORIGIN};
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::fields::Fields;
use super::invalid::{Parsed, not_a};

pub const MAX_FIELDS: usize = 256;

/// How long a request's body is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BodyLength {
    #[default]
    Absent,
    Known(u64),
    Streamed,
}

impl BodyLength {
    pub fn is_empty(self) -> bool {
        matches!(self, Self::Absent | Self::Known(0))
    }
}

#[derive(Clone, Debug, Default)]
pub struct RequestHead {
    pub method: Method,
    /// As sent: a path and query, a whole URL, or `*`. Logs and other proxies tell of targets that no `Uri` can hold.
    pub target: String,
    pub fields: HeaderMap,
    pub body: BodyLength,
}

impl RequestHead {
    /// A request that someone describes rather than sends, as for `explain`.
    pub fn described(method: &str, target: &str) -> Parsed<Self> {
        let method = Method::from_bytes(method.to_ascii_uppercase().as_bytes())
            .map_err(|_| not_a(method, "an HTTP method", "write it like GET or POST"))?;
        let mut head = Self { method, target: target.to_owned(), ..Self::default() };
        if let Some(authority) = head.target_authority().map(str::to_owned) {
            head.add_field("Host", &authority)?;
        }
        if head.has_valid_target() { Ok(head) } else { Err(not_a(target, "a path", "write it like /api/users")) }
    }

    /// Adds a field from text that nothing has checked yet.
    pub fn add_field(&mut self, name: &str, value: &str) -> Parsed<()> {
        let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::from_bytes(value.trim().as_bytes()))
        else {
            return Err(not_a(name, "a valid header", "write it like 'Name: value', on one line"));
        };
        if self.fields.len() >= MAX_FIELDS {
            return Err(not_a(name.as_str(), "one of the first 256 headers", "give fewer"));
        }
        self.fields.append(name, value);
        Ok(())
    }

    pub fn has_valid_target(&self) -> bool {
        let has_form = self.target.starts_with('/') || self.target == "*" || self.target_authority().is_some();
        // Servers disagree on where a path with a fragment ends.
        has_form && !self.target.contains('#')
    }

    /// The host and port of a target that is a whole URL.
    pub fn target_authority(&self) -> Option<&str> {
        self.split_url().map(|(authority, _)| authority)
    }

    pub fn path_and_query(&self) -> &str {
        self.split_url().map_or(&self.target, |(_, rest)| rest)
    }

    pub fn path(&self) -> &str {
        let whole = self.path_and_query();
        let end = whole.bytes().position(|byte| byte == b'?').unwrap_or(whole.len());
        if end == 0 { "/" } else { &whole[..end] }
    }

    /// Quick to say no.
    pub fn has_path(&self, path: &str) -> bool {
        (path.len() <= 1 || self.path_and_query().starts_with(path)) && self.path() == path
    }

    pub fn query(&self) -> Option<&str> {
        self.path_and_query().split_once('?').map(|(_, query)| query)
    }

    /// The `Host` field, with its port.
    pub fn authority(&self) -> &str {
        self.fields.first(HOST).and_then(|host| str::from_utf8(host).ok()).unwrap_or("")
    }

    /// The host without its port or final dot, in the case that it was sent in.
    pub fn host(&self) -> &str {
        let authority = self.authority();
        let end = if authority.starts_with('[') { authority.find(']').map(|at| at + 1) } else { authority.find(':') };
        authority[..end.unwrap_or(authority.len())].trim_end_matches('.')
    }

    pub fn is_grpc(&self) -> bool {
        self.fields.first(CONTENT_TYPE).is_some_and(|kind| {
            kind.strip_prefix(b"application/grpc").is_some_and(|rest| matches!(rest.first(), None | Some(b'+' | b';')))
        })
    }

    pub fn is_preflight(&self) -> bool {
        self.method == Method::OPTIONS
            && self.body.is_empty()
            && self.fields.contains_key(ORIGIN)
            && self.fields.contains_key(ACCESS_CONTROL_REQUEST_METHOD)
    }

    fn split_url(&self) -> Option<(&str, &str)> {
        if self.target.starts_with('/') {
            return None;
        }
        let (scheme, rest) = self.target.split_once("://")?;
        let is_http = scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https");
        is_http.then(|| rest.split_at(rest.find(['/', '?', '\\']).unwrap_or(rest.len())))
    }
}
