//! Every way in which a backend may read a request. Nothing outside this folder interprets a caller's spelling.
//!
//! | Part | Where backends differ | File |
//! |---|---|---|
//! | Path | Dot segments, escaped slashes, a leading `//host`, decoding twice, `X-Original-URL` | `path` |
//! | Method | Override headers and `_method` | `method` |
//! | Address | Quotes in `Forwarded`, ports without brackets | `address` |
//! | Credentials | Repeated lines, other schemes, loose base64 | `credentials` |
//! | Fields | Underscores for hyphens, and what `Connection` takes away | `fields` |
//! | Cookies | Quotes, escapes and other separators | `cookies` |
//! | Query and form | Other separators, and the case and brackets of names | `form` |
//! | Body | Lenient JSON, multipart, compression and character sets | `body`, `json`, `multipart` |
//!
//! Either all readings are listed, so that every reading's policies apply, or the request is [`Ambiguous`].

pub mod address;
pub mod body;
pub mod cookies;
pub mod credentials;
pub mod fields;
pub mod form;
mod found;
mod json;
pub mod method;
mod multipart;
pub mod path;

use std::borrow::Cow;

pub use found::{Certainty, Found};
use http::Method;
use smallvec::SmallVec;

use crate::base::head::RequestHead;

/// Why the readings of a request cannot all be listed, in words for the caller. Such a request gets 400.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ambiguous(pub &'static str);

/// The readings that decide which policies match.
#[derive(Clone, Debug)]
pub struct Readings<'a> {
    /// Normalised, the usual one first. There is always one.
    pub paths: SmallVec<[Cow<'a, str>; 1]>,
    /// The methods that a backend may take in place of the request's own.
    pub overrides: Vec<Method>,
    pub is_preflight: bool,
    /// Set if there are more readings than those above.
    pub ambiguity: Option<Ambiguous>,
}

impl<'a> Readings<'a> {
    #[inline]
    pub fn of(head: &'a RequestHead, case_sensitive: bool) -> Self {
        let usual = path::usual(head.path(), case_sensitive);
        let paths = smallvec::smallvec![usual.clone().unwrap_or("/".into())];
        let mut readings = Self { paths, overrides: Vec::new(), is_preflight: false, ambiguity: None };
        readings.ambiguity = usual.and_then(|_| readings.add_others(head, case_sensitive)).err();
        readings
    }

    /// A body that a policy has had read anyway may name a method too.
    pub fn add_from_body(&mut self, head: &RequestHead, body: &[u8]) -> Result<(), Ambiguous> {
        if body::has_type(head, "urlencoded") { method::add_from_form(&mut self.overrides, head, body) } else { Ok(()) }
    }

    #[inline]
    fn add_others(&mut self, head: &'a RequestHead, case_sensitive: bool) -> Result<(), Ambiguous> {
        if matches!(self.paths[0], Cow::Owned(_)) {
            path::add_readings(&mut self.paths, head.path(), case_sensitive)?;
        }
        for (name, value) in &head.fields {
            if fields::is_among(name.as_ref(), &method::OVERRIDE_FIELDS) {
                method::add_from_field(&mut self.overrides, head, value.as_bytes())?;
            } else if fields::is_among(name.as_ref(), &path::OVERRIDE_FIELDS) {
                path::add_from_field(&mut self.paths, value.as_bytes(), case_sensitive)?;
            }
        }
        // A browser repeats the query in its preflight, but none of the page's own headers.
        self.is_preflight = self.overrides.is_empty() && head.is_preflight();
        match head.query() {
            Some(query) if !self.is_preflight => method::add_from_form(&mut self.overrides, head, query.as_bytes()),
            _ => Ok(()),
        }
    }
}
