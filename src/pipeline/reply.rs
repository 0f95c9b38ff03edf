//! The one place that turns a verdict or a refusal into a reply of the gateway's own.

use std::fmt::{self, Write};
use std::time::Duration;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::headers::{self, Seconds};
use super::{Code, Decision, Refusal, Verdict};
use crate::config::templates::{Escape, Escaping, Message, Variable};
use crate::message::ResponseHead;
use crate::store::Applied;

const JSON: &str = "application/json";
const GRPC_ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// Reused from request to request.
#[derive(Debug, Default)]
pub struct Reply {
    pub head: ResponseHead,
    pub body: String,
}

impl Reply {
    /// For a request so broken that no decision was begun.
    pub fn refuse(&mut self, refusal: &Refusal) {
        self.start(refusal.status);
        let _ = write_error(&mut self.body, refusal, |out| out.write_str(&refusal.reason), None);
        self.finish(JSON);
    }

    /// For a decision that is not forwarded, or with `failure`, for one that could not be.
    pub fn answer(&mut self, decision: &Decision<'_>, failure: Option<&Refusal>, took: Duration) {
        self.start(200);
        decision.add_fields(&mut self.head.fields, took);
        decision.add_cors_fields(&mut self.head.fields);
        match (failure, &decision.verdict) {
            (Some(refusal), _) | (None, Verdict::Refused(refusal)) => return self.word_refusal(decision, refusal),
            (None, Verdict::Healthy) => self.body.push_str(r#"{"status":"healthy"}"#),
            (None, Verdict::Quota) if !decision.limits.is_empty() => self.body = decision.quota_body().to_string(),
            (None, Verdict::Quota | Verdict::Admitted | Verdict::Allowlisted) => {}
        }
        self.head.fields.push("Cache-Control", "no-store");
        self.finish(JSON);
    }

    fn word_refusal(&mut self, decision: &Decision<'_>, refusal: &Refusal) {
        let limit = decision.headline().filter(|_| refusal.code == Code::RateLimitExceeded);
        let kind = limit.and_then(|applied| applied.policy.message.as_deref()).or(refusal.template);
        let wording =
            Wording { decision, refusal, limit, message: kind.map(|kind| decision.snapshot.messages.get(kind)) };
        if let Some(applied) = limit {
            self.head.fields.push_number("Retry-After", headers::seconds_to_reset(applied));
        }
        if refusal.code == Code::Unauthorized {
            self.head
                .fields
                .push("WWW-Authenticate", if decision.snapshot.jwt.is_some() { "Bearer" } else { "ApiKey" });
        }
        // gRPC's refusal is a 200, which a proxy that asked for a decision would take for a yes.
        if decision.request.head.is_grpc() && !decision.snapshot.boot.decides_only() {
            return self.word_for_grpc(&wording);
        }
        self.head.status = refusal.status;
        // Writing to a string cannot fail.
        match wording.message.and_then(|message| Some((message, message.body.as_ref()?))) {
            Some((message, body)) => {
                let _ = body.render(&mut self.body, message.escape, &|variable, out| {
                    wording.write_variable(variable, out, true)
                });
                self.finish(&message.content_type);
            }
            None => {
                let _ = write_error(&mut self.body, refusal, |out| wording.write_message(out), limit);
                self.finish(JSON);
            }
        }
    }

    /// gRPC wants a 200 with no body, and the real status in the fields.
    fn word_for_grpc(&mut self, wording: &Wording<'_, '_>) {
        let mut message = String::new();
        let _ = wording.write_message(&mut message);
        let fields = &mut self.head.fields;
        fields.push("Content-Type", "application/grpc");
        fields.push_number("grpc-status", wording.refusal.code.grpc_status());
        fields.push("grpc-message", utf8_percent_encode(&message, GRPC_ESCAPED).to_string().trim());
        if let Some(applied) = wording.limit {
            fields.push_number("grpc-retry-pushback-ms", applied.standing().wait);
        }
    }

    fn start(&mut self, status: u16) {
        self.head.reset(status);
        self.body.clear();
    }

    fn finish(&mut self, content_type: &str) {
        if !self.body.is_empty() {
            self.head.fields.push("Content-Type", content_type);
        }
        self.head.fields.push_number("Content-Length", self.body.len() as u64);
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
    fn write_message(&self, out: &mut dyn Write) -> fmt::Result {
        match self.message {
            Some(message) => {
                message.text.render(out, Escape::Nothing, &|variable, out| self.write_variable(variable, out, false))
            }
            None => out.write_str(&self.refusal.reason),
        }
    }

    fn write_variable(&self, variable: Variable, out: &mut dyn Write, in_body: bool) -> fmt::Result {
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
            (Variable::Message, _) if in_body => self.write_message(out),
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
