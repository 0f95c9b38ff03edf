//! With no upstream, another proxy asks about each request and describes it in `X-Forwarded-*` fields.

use bytes::Bytes;
use http::header::HOST;
use http::{Response, StatusCode};

use super::client::Peer;
use crate::base::fields::Fields;
use crate::base::head::RequestHead;
use crate::config::Snapshot;
use crate::pipeline::{Code, Refusal};

/// What is not described is taken from the question itself.
pub fn described(question: &RequestHead, peer: &Peer, snapshot: &Snapshot) -> Result<Box<RequestHead>, Refusal> {
    const UNCLEAR: Refusal = Refusal::bad_request("X-Forwarded-Method, -Uri and -Host must describe one request");
    let told = |name| {
        let mut lines = question.fields.all(name);
        match (lines.next(), lines.next()) {
            (line, None) => Ok(line.map(String::from_utf8_lossy)),
            _ => Err(UNCLEAR),
        }
    };
    let (method, target) = (told("x-forwarded-method")?, told("x-forwarded-uri")?);
    let is_health_check = target.is_none() && question.path() == snapshot.settings.health_path;
    if !is_health_check && !snapshot.settings.address.trusts(peer.address) {
        return Err(Refusal::new(Code::Blocked, "Only trusted proxies may ask for a decision"));
    }
    let method = method.as_deref().unwrap_or(question.method.as_str());
    let mut head =
        RequestHead::described(method, target.as_deref().unwrap_or(&question.target)).map_err(|_| UNCLEAR)?;
    // A whole URL names its own host, which comes first.
    let host = head.fields.remove(HOST);
    head.fields.clone_from(&question.fields);
    head.fields.remove(HOST);
    head.fields.extend(host.map(|host| (HOST, host)));
    head.fields.add(HOST, told("x-forwarded-host")?.as_deref().unwrap_or(question.authority()));
    Ok(Box::new(head))
}

/// nginx's `auth_request` takes any refusal but 401 and 403 for an error, so it asks for 403 and reads the real status.
pub fn fit_status(question: &RequestHead, reply: &mut Response<Bytes>) {
    let status = reply.status();
    if status != StatusCode::OK && question.fields.all("x-gateway-refusal-status").any(|status| status == b"403") {
        reply.headers_mut().insert("x-gateway-status", status.as_u16().into());
        *reply.status_mut() = StatusCode::FORBIDDEN;
    }
}
