//! Shorter ways to read a header map, and the names that the `http` crate lacks.

use std::sync::LazyLock;

use http::header::AsHeaderName;
use http::{HeaderMap, HeaderName, HeaderValue};

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// A number as a field's value. Most are small, and those are ready made.
pub fn number(number: u64) -> HeaderValue {
    static SMALL: LazyLock<Vec<HeaderValue>> =
        LazyLock::new(|| (0..=1000).map(|number| HeaderValue::from_static(number.to_string().leak())).collect());
    SMALL.get(number as usize).cloned().unwrap_or_else(|| number.into())
}

pub trait Fields {
    /// The value of every line with this name.
    fn all(&self, name: impl AsHeaderName) -> impl DoubleEndedIterator<Item = &[u8]>;

    fn first(&self, name: impl AsHeaderName) -> Option<&[u8]>;

    /// The comma-separated items of every line of a list field.
    fn tokens(&self, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
        let items = self.all(name).flat_map(|value| value.split(|byte| *byte == b','));
        items.map(<[u8]>::trim_ascii).filter(|token| !token.is_empty())
    }

    fn has_token(&self, name: impl AsHeaderName, token: impl AsRef<[u8]>) -> bool {
        self.tokens(name).any(|found| found.eq_ignore_ascii_case(token.as_ref()))
    }

    /// Adds a line, unless the value holds a control character.
    fn add(&mut self, name: HeaderName, value: impl AsRef<[u8]>);
}

impl Fields for HeaderMap {
    fn all(&self, name: impl AsHeaderName) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.get_all(name).into_iter().map(HeaderValue::as_bytes)
    }

    fn first(&self, name: impl AsHeaderName) -> Option<&[u8]> {
        self.get(name).map(HeaderValue::as_bytes)
    }

    fn add(&mut self, name: HeaderName, value: impl AsRef<[u8]>) {
        if let Ok(value) = HeaderValue::from_bytes(value.as_ref()) {
            self.append(name, value);
        }
    }
}
