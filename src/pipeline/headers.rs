//! The fields that the gateway adds to replies.

use std::fmt;
use std::time::Duration;

use http::header::{self, ORIGIN};
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::Decision;
use crate::base::clock::{MINUTE, SECOND};
use crate::base::fields::{Fields, number};
use crate::limit::Algorithm;
use crate::policy::Cost;
use crate::store::Applied;

const EXPOSED: &str = "X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset, Retry-After, RateLimit, \
                       RateLimit-Policy, RateLimit-Limit, RateLimit-Remaining, RateLimit-Reset, X-Response-Time";
const LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
const REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
const RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");
const RESPONSE_TIME: HeaderName = HeaderName::from_static("x-response-time");
const NOT_IN_QUOTES: &AsciiSet = &CONTROLS.add(b'"').add(b'\\');

/// A length in milliseconds that is shown in seconds, with a fraction only if it has one.
#[derive(Clone, Copy)]
pub struct Seconds(pub u64);

impl Seconds {
    pub fn to_json(self) -> serde_json::Value {
        self.in_units_of(SECOND)
    }

    pub fn in_minutes(self) -> serde_json::Value {
        self.in_units_of(MINUTE)
    }

    fn in_units_of(self, unit: u64) -> serde_json::Value {
        if self.0.is_multiple_of(unit) { (self.0 / unit).into() } else { (self.0 as f64 / unit as f64).into() }
    }
}

impl fmt::Display for Seconds {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.is_multiple_of(SECOND) {
            true => formatter.write_str(itoa::Buffer::new().format(self.0 / SECOND)),
            false => self.to_json().fmt(formatter),
        }
    }
}

fn millis_to_reset(applied: &Applied<'_>) -> u64 {
    if applied.standing().fits { applied.standing().reset } else { applied.standing().wait.max(1) }
}

/// For a limit that refuses, this is also `Retry-After`.
pub fn seconds_to_reset(applied: &Applied<'_>) -> u64 {
    millis_to_reset(applied).div_ceil(SECOND)
}

impl Decision<'_> {
    /// Adds what every reply gets, the upstream's and our own alike. `took` is the time since the request came.
    pub fn add_fields(&self, fields: &mut HeaderMap, took: Duration) {
        let (headline, headers) = (self.headline(), self.snapshot.settings.headers);
        if let Some(applied) = headline {
            fields.insert(LIMIT, number(applied.rule().shown_limit()));
            fields.insert(REMAINING, number(applied.remaining()));
            fields.insert(RESET, number(self.reset_field(applied)));
            if let Some(draft) = headers.ietf_draft {
                self.add_ietf_fields(fields, draft, applied);
            }
        }
        let is_timed = headers.response_time && !matches!(self.verdict, super::Verdict::Healthy);
        if is_timed && let Ok(time) = format!("{:.3}ms", took.as_secs_f64() * 1000.0).try_into() {
            fields.insert(RESPONSE_TIME, time);
        }
        if (headline.is_some() || is_timed) && self.allowed_origin().is_some() {
            fields.append(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
        }
    }

    /// Only for our own replies: on a forwarded one, the backend says who may read it.
    pub(super) fn add_cors_fields(&self, fields: &mut HeaderMap) {
        if self.snapshot.settings.cors_origins.is_empty() {
            return;
        }
        fields.add(header::VARY, "Origin");
        let Some(origin) = self.allowed_origin() else { return };
        fields.add(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        if origin != b"*" {
            fields.add(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, "true");
        }
        if self.readings.is_preflight {
            let asked = self.request.head.fields.all("access-control-request-headers");
            asked.for_each(|names| fields.add(header::ACCESS_CONTROL_ALLOW_HEADERS, names));
        }
    }

    pub(super) fn reset_field(&self, applied: &Applied<'_>) -> u64 {
        let start = if self.snapshot.settings.headers.reset_as_epoch { self.now } else { 0 };
        (start + millis_to_reset(applied)).div_ceil(SECOND)
    }

    fn allowed_origin(&self) -> Option<&[u8]> {
        let allowed = Some(&self.snapshot.settings.cors_origins).filter(|allowed| !allowed.is_empty())?;
        let origin = self.request.head.fields.first(ORIGIN)?;
        let is_named = allowed.iter().any(|allowed| origin.eq_ignore_ascii_case(allowed.as_bytes()));
        if is_named { Some(origin) } else { allowed.iter().any(|allowed| allowed == "*").then_some(b"*") }
    }

    fn add_ietf_fields(&self, fields: &mut HeaderMap, draft: u8, applied: &Applied<'_>) {
        let (limit, remaining, reset) = (applied.rule().shown_limit(), applied.remaining(), seconds_to_reset(applied));
        let mut add = |name, value: String| fields.add(HeaderName::from_static(name), value);
        match draft {
            6 => [("ratelimit-limit", limit), ("ratelimit-remaining", remaining), ("ratelimit-reset", reset)]
                .into_iter()
                .for_each(|(name, value)| add(name, value.to_string())),
            7 => add("ratelimit", format!("limit={limit}, remaining={remaining}, reset={reset}")),
            8..=11 => add("ratelimit", format!("{};r={remaining};t={reset}", ietf_name(applied))),
            _ => add("ratelimit", format!("{};a={remaining};w={reset}", ietf_name(applied))),
        }
        let describe = |applied: &Applied<'_>| {
            let (limit, window) = (applied.rule().shown_limit(), applied.rule().shown_window().div_ceil(SECOND));
            match applied.rule().algorithm {
                _ if draft < 8 => format!("{limit};w={window}"),
                Algorithm::Concurrency => format!("{};q={limit};qu=\"concurrent-requests\"", ietf_name(applied)),
                _ if draft > 10 && applied.policy.terms.cost == Cost::Bytes => {
                    format!("{};q={limit};qu=\"content-bytes\";w={window}", ietf_name(applied))
                }
                _ => format!("{};q={limit};w={window}", ietf_name(applied)),
            }
        };
        let mut listed: Vec<&Applied<'_>> = Vec::new();
        for other in self.shown_limits() {
            // Of limits that the draft cannot tell apart, the one that binds is listed.
            match listed.iter_mut().find(|earlier| are_one_item(draft, earlier, other)) {
                Some(earlier) if std::ptr::eq(other, applied) => *earlier = other,
                Some(_) => {}
                None => listed.push(other),
            }
        }
        add("ratelimit-policy", listed.into_iter().map(describe).collect::<Vec<_>>().join(", "));
    }
}

/// Before draft 8 an item is named by its quota, and from draft 12 names are compared without case.
fn are_one_item(draft: u8, one: &Applied<'_>, other: &Applied<'_>) -> bool {
    match draft {
        ..8 => one.rule().shown_limit() == other.rule().shown_limit(),
        8..=11 => false,
        _ => ietf_name(one).eq_ignore_ascii_case(&ietf_name(other)),
    }
}

/// A policy with several windows needs a name for each.
fn ietf_name(applied: &Applied<'_>) -> String {
    let id = utf8_percent_encode(&applied.policy.id, NOT_IN_QUOTES);
    if applied.policy.limits.len() > 1 { format!("\"{id}-{}\"", applied.rule().window) } else { format!("\"{id}\"") }
}
