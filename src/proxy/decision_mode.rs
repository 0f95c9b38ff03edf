//! With no upstream, another proxy asks about each request, and describes it as `decision.described_by` says.

use std::borrow::Cow;
use std::sync::Once;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderName, Response, StatusCode};

use super::client::Peer;
use crate::base::fields::Fields;
use crate::base::head::RequestHead;
use crate::config::Snapshot;
use crate::config::settings::DescribedBy;
use crate::pipeline::{Code, Refusal, Reply};

const UNTRUSTED: Refusal = Refusal::new(Code::Blocked, "Only trusted proxies may ask for a decision");
const FORWARDED_URI: &str = "x-forwarded-uri";
const ORIGINAL_URL: &str = "x-original-url";
/// nginx has room for 4 KiB of a reply's head.
const MAX_BODY_IN_FIELD: usize = 2 << 10;

/// Whether it holds the field with which the named source describes another request.
pub fn has_description(question: &RequestHead, source: DescribedBy) -> bool {
    match source {
        DescribedBy::XForwarded => question.fields.contains_key(FORWARDED_URI),
        DescribedBy::XOriginal => question.fields.contains_key(ORIGINAL_URL),
        DescribedBy::Request => false,
    }
}

pub fn described(question: &RequestHead, peer: &Peer, snapshot: &Snapshot) -> Result<Box<RequestHead>, Refusal> {
    let settings = &snapshot.settings;
    let is_health_check = question.path() == settings.health_path && !has_description(question, settings.described_by);
    if !is_health_check && !settings.address.trusts(peer.address) {
        return Err(UNTRUSTED);
    }
    let head = match settings.described_by {
        DescribedBy::XForwarded => by_forwarded(question)?,
        DescribedBy::XOriginal if !is_health_check => by_original(question)?,
        DescribedBy::XOriginal | DescribedBy::Request => {
            let head = with_fields_of(question, question.method.as_str(), &question.target, question.authority());
            head.ok_or(Refusal::bad_request("The request's target is malformed"))?
        }
    };
    Ok(Box::new(head))
}

/// What is not described is taken from the question itself.
fn by_forwarded(question: &RequestHead) -> Result<RequestHead, Refusal> {
    const UNCLEAR: Refusal = Refusal::bad_request("X-Forwarded-Method, -Uri and -Host must describe one request");
    let told = |name| only_line(question, name).ok_or(UNCLEAR);
    let (method, target, host) = (told("x-forwarded-method")?, told(FORWARDED_URI)?, told("x-forwarded-host")?);
    if target.is_none() && question.fields.contains_key(ORIGINAL_URL) {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| {
            tracing::warn!(
                "a question came with X-Original-URL; for ingress-nginx set decision.described_by = \"x-original\""
            );
        });
    }
    let method = method.as_deref().unwrap_or(question.method.as_str());
    let (target, host) =
        (target.as_deref().unwrap_or(&question.target), host.as_deref().unwrap_or(question.authority()));
    with_fields_of(question, method, target, host).ok_or(UNCLEAR)
}

fn by_original(question: &RequestHead) -> Result<RequestHead, Refusal> {
    const UNCLEAR: Refusal = Refusal::bad_request("X-Original-URL and X-Original-Method must describe one request");
    let told = |name| only_line(question, name).flatten().ok_or(UNCLEAR);
    let (method, url) = (told("x-original-method")?, told(ORIGINAL_URL)?);
    let (host, target) = match url.split_once("://").filter(|_| !url.starts_with('/')) {
        // The host is the caller's own text, in which nginx allows `?` and `#`. Only a slash ends it.
        Some((_, rest)) => rest.find('/').map_or((rest, "/"), |slash| rest.split_at(slash)),
        None => (question.authority(), &*url),
    };
    let mut head = with_fields_of(question, &method, target, host).ok_or(UNCLEAR)?;
    head.fields.remove(ORIGINAL_URL);
    Ok(head)
}

/// `None` if there are several.
fn only_line<'q>(question: &'q RequestHead, name: &str) -> Option<Option<Cow<'q, str>>> {
    let mut lines = question.fields.all(name);
    let first = lines.next();
    lines.next().is_none().then(|| first.map(String::from_utf8_lossy))
}

fn with_fields_of(question: &RequestHead, method: &str, target: &str, host: &str) -> Option<RequestHead> {
    let mut head = RequestHead::described(method, target).ok()?;
    // A whole URL names its own host, which comes first.
    let own_host = head.fields.remove(HOST);
    head.fields.clone_from(&question.fields);
    head.fields.remove(HOST);
    head.fields.extend(own_host.map(|host| (HOST, host)));
    head.fields.add(HOST, host);
    Some(head)
}

/// nginx's `auth_request` takes any refusal but 401 and 403 for an error, and drops the body. So it asks for 403, and
/// reads the real status and the body from fields.
pub fn fit_for_nginx(question: &RequestHead, snapshot: &Snapshot, refusal: &Refusal, reply: &mut Response<Bytes>) {
    let is_asked = question.fields.all("x-gateway-refusal-status").any(|status| status == b"403");
    if !is_asked || snapshot.settings.described_by == DescribedBy::Request {
        return;
    }
    let plain = (reply.body().len() > MAX_BODY_IN_FIELD).then(|| Reply::refuse(refusal));
    let worded = plain.as_ref().unwrap_or(reply);
    let on_one_line: Vec<u8> =
        worded.body().iter().map(|byte| if byte.is_ascii_control() { b' ' } else { *byte }).collect();
    let content_type = worded.headers().get(CONTENT_TYPE).cloned();
    let status = std::mem::replace(reply.status_mut(), StatusCode::FORBIDDEN);
    let fields = reply.headers_mut();
    fields.insert("x-gateway-status", status.as_u16().into());
    fields.add(HeaderName::from_static("x-gateway-body"), on_one_line.trim_ascii());
    fields.extend(content_type.map(|value| (HeaderName::from_static("x-gateway-content-type"), value)));
}
