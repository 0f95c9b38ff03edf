//! Every way in which the gateway says no.

use std::borrow::Cow;

use crate::observe::Outcome;
use crate::reading::Ambiguous;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    RateLimitExceeded,
    Unauthorized,
    InvalidSignature,
    Blocked,
    BadRequest,
    PayloadTooLarge,
    StoreUnavailable,
    UpstreamUnavailable,
    UpstreamTimeout,
    NotFound,
}

impl Code {
    /// Its name, HTTP status, gRPC status, and how it is counted.
    const fn facts(self) -> (&'static str, u16, u64, Outcome) {
        match self {
            Self::RateLimitExceeded => ("RATE_LIMIT_EXCEEDED", 429, 8, Outcome::Limited),
            Self::Unauthorized => ("UNAUTHORIZED", 401, 16, Outcome::Unauthorized),
            Self::InvalidSignature => ("INVALID_SIGNATURE", 401, 16, Outcome::Unauthorized),
            Self::Blocked => ("BLOCKED", 403, 7, Outcome::Blocked),
            Self::BadRequest => ("BAD_REQUEST", 400, 3, Outcome::Invalid),
            Self::PayloadTooLarge => ("PAYLOAD_TOO_LARGE", 413, 8, Outcome::Invalid),
            Self::StoreUnavailable => ("STORE_UNAVAILABLE", 503, 14, Outcome::Unavailable),
            Self::UpstreamUnavailable => ("UPSTREAM_UNAVAILABLE", 502, 14, Outcome::Unavailable),
            Self::UpstreamTimeout => ("UPSTREAM_TIMEOUT", 504, 4, Outcome::Unavailable),
            Self::NotFound => ("NOT_FOUND", 404, 5, Outcome::Invalid),
        }
    }

    pub fn name(self) -> &'static str {
        self.facts().0
    }

    pub fn grpc_status(self) -> u64 {
        self.facts().2
    }

    pub fn outcome(self) -> Outcome {
        self.facts().3
    }
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub code: Code,
    pub status: u16,
    /// The message, unless a template makes it; then this is `{{reason}}`.
    pub reason: Cow<'static, str>,
    /// The type in `error_messages.csv`.
    pub template: Option<&'static str>,
}

impl Refusal {
    pub const LIMITED: Self = Self::fixed(Code::RateLimitExceeded, "Rate limit exceeded", Some("rate_limit"));
    pub const TOO_LARGE: Self = Self::new(Code::PayloadTooLarge, "The body is too large to inspect");
    pub const STORE_UNAVAILABLE: Self = Self::new(Code::StoreUnavailable, "The rate limit store is unavailable");
    pub const UPSTREAM_UNAVAILABLE: Self = Self::new(Code::UpstreamUnavailable, "The upstream is unavailable");
    pub const UPSTREAM_TIMEOUT: Self = Self::new(Code::UpstreamTimeout, "The upstream did not answer in time");

    pub const fn new(code: Code, message: &'static str) -> Self {
        Self::fixed(code, message, None)
    }

    pub const fn bad_request(message: &'static str) -> Self {
        Self::new(Code::BadRequest, message)
    }

    pub const fn unauthorized(reason: &'static str) -> Self {
        Self::fixed(Code::Unauthorized, reason, Some("unauthorized"))
    }

    pub const fn invalid_signature(reason: &'static str) -> Self {
        Self::fixed(Code::InvalidSignature, reason, Some("unauthorized"))
    }

    pub fn blocked(template: &'static str, reason: String) -> Self {
        Self::fixed(Code::Blocked, "", Some(template)).because(reason)
    }

    pub fn because(self, reason: String) -> Self {
        Self { reason: reason.into(), ..self }
    }

    pub const fn with_status(mut self, status: u16) -> Self {
        self.status = status;
        self
    }

    const fn fixed(code: Code, reason: &'static str, template: Option<&'static str>) -> Self {
        Self { code, status: code.facts().1, reason: Cow::Borrowed(reason), template }
    }
}

impl From<Ambiguous> for Refusal {
    fn from(Ambiguous(message): Ambiguous) -> Self {
        Self::bad_request(message)
    }
}
