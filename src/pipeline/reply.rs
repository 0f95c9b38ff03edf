//! The one place that turns a verdict or a refusal into a reply of the gateway's own.

use std::fmt::{self, Write};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::headers::{self, Seconds};
use super::{Code, Decision, Refusal, Verdict};
use crate::base::clip;
use crate::base::clock::MINUTE;
use crate::base::fields::{self, Fields};
use crate::config::templates::{Bounded, Escape, Escaping, Message, Template, Variable};
use crate::store::Applied;

const JSON: HeaderValue = HeaderValue::from_static("application/json");
/// In place of a longer message or body, the caller gets the built-in body with the plain reason.
const MAX_RENDERED_BYTES: usize = 1 << 20;
/// Escaped, this still fits the 8 KiB of metadata that gRPC's clients take.
const MAX_GRPC_MESSAGE_BYTES: usize = 2048;
const GRPC_ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// A reply while it is being worded.
pub struct Reply {
    status: u16,
    fields: HeaderMap,
    body: String,
}

impl Reply {
    /// For a request so broken that no decision was begun.
    pub fn refuse(refusal: &Refusal) -> Response<Bytes> {
        let mut reply = Self { status: refusal.status, fields: HeaderMap::new(), body: String::new() };
        let _ = write_error(&mut reply.body, refusal, |out| out.write_str(&refusal.reason), None);
        reply.finish(JSON)
    }

    /// For a decision that is not forwarded, or with `failure`, for one that could not be. `fields` is an empty map.
    pub fn answer(
        decision: &Decision<'_>,
        failure: Option<&Refusal>,
        took: Duration,
        fields: HeaderMap,
    ) -> Response<Bytes> {
        let mut reply = Self { status: 200, fields, body: String::with_capacity(256) };
        decision.add_fields(&mut reply.fields, took);
        decision.add_cors_fields(&mut reply.fields);
        match (failure, &decision.verdict) {
            (Some(refusal), _) | (None, Verdict::Refused(refusal)) => return reply.word_refusal(decision, refusal),
            (None, Verdict::Healthy) => reply.body.push_str(r#"{"status":"healthy"}"#),
            (None, Verdict::Quota) if !decision.limits.is_empty() => reply.body = decision.quota_body().to_string(),
            (None, Verdict::Quota | Verdict::Admitted | Verdict::Allowlisted) => {}
        }
        reply.finish(JSON)
    }

    fn word_refusal(mut self, decision: &Decision<'_>, refusal: &Refusal) -> Response<Bytes> {
        let limit = decision.headline().filter(|_| refusal.code == Code::RateLimitExceeded);
        let kind = limit.and_then(|applied| applied.policy.message.as_deref()).or(refusal.template);
        let wording =
            Wording { decision, refusal, limit, message: kind.map(|kind| decision.snapshot.messages.get(kind)) };
        if let Some(applied) = limit {
            self.fields.insert(RETRY_AFTER, fields::number(headers::seconds_to_reset(applied)));
            if decision.limits.iter().any(|limit| limit.enforces() && limit.policy.terms.counts_tokens()) {
                self.advise_sdks(applied.standing().wait.max(1));
            }
        }
        if refusal.code == Code::Unauthorized {
            self.fields.add(WWW_AUTHENTICATE, if decision.snapshot.jwt.is_some() { "Bearer" } else { "ApiKey" });
        }
        // gRPC's refusal is a 200, which a proxy that asked for a decision would take for a yes.
        if decision.request.head.is_grpc() && !decision.snapshot.boot.decides_only {
            return self.word_for_grpc(&wording);
        }
        self.status = refusal.status;
        let worded = match wording.message.and_then(|message| Some((message, message.body.as_ref()?))) {
            Some((message, body)) => wording
                .write_body(body, message.escape, &mut self.body)
                .map(|()| HeaderValue::from_str(&message.content_type).unwrap_or(JSON)),
            None => write_error(&mut self.body, refusal, |out| wording.write_message(out), limit).map(|()| JSON),
        };
        if worded.is_err() {
            self.body.clear();
            let _ = write_error(&mut self.body, refusal, |out| out.write_str(&refusal.reason), limit);
        }
        self.finish(worded.unwrap_or(JSON))
    }

    /// The providers' SDKs wait up to a minute. For more they would try again at once, unless they are told not to.
    fn advise_sdks(&mut self, wait: u64) {
        self.fields.insert("retry-after-ms", wait.into());
        if wait > MINUTE {
            self.fields.insert("x-should-retry", HeaderValue::from_static("false"));
        }
    }

    /// gRPC wants a 200 with no body, and the real status in the fields.
    fn word_for_grpc(mut self, wording: &Wording<'_, '_>) -> Response<Bytes> {
        let mut message = String::new();
        let _ = wording.write_message(&mut message);
        let message = utf8_percent_encode(clip(&message, MAX_GRPC_MESSAGE_BYTES), GRPC_ESCAPED).to_string();
        self.fields.add(CONTENT_TYPE, "application/grpc");
        self.fields.insert("grpc-status", wording.refusal.code.grpc_status().into());
        self.fields.add(HeaderName::from_static("grpc-message"), message.trim());
        if let Some(applied) = wording.limit {
            self.fields.insert("grpc-retry-pushback-ms", applied.standing().wait.into());
        }
        self.into_response()
    }

    fn finish(mut self, content_type: HeaderValue) -> Response<Bytes> {
        if !self.body.is_empty() {
            self.fields.insert(CONTENT_TYPE, content_type);
        }
        self.fields.insert(CONTENT_LENGTH, fields::number(self.body.len() as u64));
        self.into_response()
    }

    fn into_response(mut self) -> Response<Bytes> {
        // Each of them is about one caller at one moment.
        self.fields.insert(CACHE_CONTROL, const { HeaderValue::from_static("no-store") });
        let mut response = Response::new(Bytes::from(self.body));
        *response.status_mut() = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        *response.headers_mut() = self.fields;
        response
    }
}

/// What a refusal's templates may draw on.
pub(super) struct Wording<'d, 'a> {
    decision: &'d Decision<'a>,
    refusal: &'d Refusal,
    limit: Option<&'d Applied<'a>>,
    message: Option<&'a Message>,
}

impl Wording<'_, '_> {
    fn write_body(&self, body: &Template, escape: Escape, out: &mut dyn Write) -> fmt::Result {
        let mut message = String::new();
        if body.variables().any(|variable| variable == Variable::Message) {
            self.write_message(&mut message)?;
        }
        body.render(&mut Bounded { out, room: MAX_RENDERED_BYTES }, escape, &|variable, out| match variable {
            Variable::Message => out.write_str(&message),
            _ => self.write_variable(variable, out),
        })
    }

    fn write_message(&self, out: &mut dyn Write) -> fmt::Result {
        match self.message {
            Some(message) => {
                let mut out = Bounded { out, room: MAX_RENDERED_BYTES };
                message.text.render(&mut out, Escape::Nothing, &|variable, out| self.write_variable(variable, out))
            }
            None => out.write_str(&self.refusal.reason),
        }
    }

    fn write_variable(&self, variable: Variable, out: &mut dyn Write) -> fmt::Result {
        let Self { decision, refusal, limit, .. } = self;
        let number = |out: &mut dyn Write, read: &dyn Fn(&Applied<'_>) -> u64| {
            out.write_str(itoa::Buffer::new().format(limit.map_or(0, read)))
        };
        let window = Seconds(limit.map_or(0, |applied| applied.rule().shown_window()));
        match (variable, decision.caller.client()) {
            (Variable::ClientName, Some(client)) => out.write_str(&client.name),
            (Variable::ClientName | Variable::ClientIp, _) => write!(out, "{}", decision.address),
            (Variable::Tier, _) => out.write_str(decision.tier().unwrap_or("")),
            (Variable::Limit, _) => number(out, &|applied| applied.rule().shown_limit()),
            (Variable::Window, _) => write!(out, "{window}"),
            (Variable::WindowMinutes, _) => write!(out, "{}", window.in_minutes()),
            (Variable::Remaining, _) => number(out, &|applied| applied.remaining()),
            (Variable::Reset, _) => number(out, &|applied| decision.reset_field(applied)),
            (Variable::RetryAfter, _) => number(out, &headers::seconds_to_reset),
            (Variable::Policy, _) => out.write_str(limit.map_or("", |applied| &applied.policy.id)),
            (Variable::ContactEmail, _) => out.write_str(&decision.snapshot.settings.contact_email),
            (Variable::Reason | Variable::Message, _) => out.write_str(&refusal.reason),
        }
    }
}

/// Written piece by piece, because a flood of refusals spends much of its time here.
fn write_error(
    body: &mut String,
    refusal: &Refusal,
    message: impl FnOnce(&mut dyn Write) -> fmt::Result,
    limit: Option<&Applied<'_>>,
) -> fmt::Result {
    let mut digits = itoa::Buffer::new();
    append(body, [r#"{"error":{"code":""#, refusal.code.name(), r#"","message":""#]);
    message(&mut Escaping(Escape::Json, body))?;
    append(body, [r#"","status_code":"#, digits.format(refusal.status)]);
    if let Some(applied) = limit {
        append(body, [r#","retry_after":"#, digits.format(headers::seconds_to_reset(applied))]);
        append(body, [r#","limit":"#, digits.format(applied.rule().shown_limit())]);
        write!(body, r#","window":{},"policy":""#, Seconds(applied.rule().shown_window()))?;
        Escaping(Escape::Json, body).write_str(&applied.policy.id)?;
        body.push('"');
    }
    body.write_str("}}")
}

/// Inlined, so that constant parts are copied without a call.
#[inline(always)]
fn append<const N: usize>(body: &mut String, parts: [&str; N]) {
    for part in parts {
        body.push_str(part);
    }
}
