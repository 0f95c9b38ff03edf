//! The only changes that a message undergoes: hop-by-hop fields go, and `X-Forwarded-*` are set.

use http::header::{self, CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::client::Peer;
use crate::base::fields::{Fields, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO};
use crate::base::head::{BodyLength, RequestHead};
use crate::pipeline::{Decision, Refusal};
use crate::reading::fields;

pub const AMBIGUOUS_FRAMING: Refusal = Refusal::bad_request("The request's length is ambiguous");
pub const MALFORMED_TARGET: Refusal = Refusal::bad_request("The request's target is malformed");

/// Refuses what the gateway and a backend might understand differently.
pub fn check_request(head: &RequestHead) -> Result<(), Refusal> {
    let is_host_byte =
        |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_' | b':' | b'[' | b']');
    let mut hosts = head.fields.all(HOST);
    let host_is_clear = hosts.next().is_none_or(|host| host.iter().all(is_host_byte))
        && hosts.next().is_none()
        && head.target_authority().is_none_or(|authority| authority.eq_ignore_ascii_case(head.authority()));
    match () {
        () if head.method == Method::CONNECT => Err(Refusal::bad_request("CONNECT is not forwarded")),
        () if !head.has_valid_target() => Err(MALFORMED_TARGET),
        () if !host_is_clear => Err(Refusal::bad_request("The request must name one host")),
        () => Ok(()),
    }
}

/// Plain `chunked` is the only transfer coding that every server reads the same way.
pub fn has_plain_coding(fields: &HeaderMap) -> bool {
    let mut lines = fields.all(TRANSFER_ENCODING);
    lines.next().is_none_or(|coding| coding.eq_ignore_ascii_case(b"chunked")) && lines.next().is_none()
}

/// What `Content-Length` says, unless trailers are to follow, which HTTP/1.1 can carry only after chunks.
pub fn length_in_http2(fields: &HeaderMap) -> Option<u64> {
    let is_grpc = fields.first(header::CONTENT_TYPE).is_some_and(|kind| kind.starts_with(b"application/grpc"));
    fields
        .get(CONTENT_LENGTH)
        .filter(|_| !is_grpc && !fields.contains_key(header::TRAILER))?
        .to_str()
        .ok()?
        .parse()
        .ok()
}

/// Copies the fields that are meant for the far end and that are not `withheld`. Framing is left to the caller.
pub fn copy_passing(from: &HeaderMap, to: &mut HeaderMap, mut withheld: impl FnMut(&HeaderName, &HeaderValue) -> bool) {
    let is_usual = |value: &[u8]| value.eq_ignore_ascii_case(b"keep-alive") || value.eq_ignore_ascii_case(b"close");
    let names_others = !from.all(CONNECTION).all(is_usual);
    for (name, value) in from {
        // `Connection` must not be able to take away the framing or the host.
        let is_named = names_others && name != CONTENT_LENGTH && name != HOST && from.has_token(CONNECTION, name);
        if !is_named && !fields::is_hop_by_hop(name.as_str()) && !withheld(name, value) {
            to.append(name, value.clone());
        }
    }
}

/// Fills `to` with the fields of an admitted request as the upstream is to get them.
pub fn copy_request(decision: &Decision<'_>, peer: &Peer, to: &mut HeaderMap) {
    let (head, is_trusted) = (decision.request.head, decision.peer_is_trusted);
    let address_field = &decision.snapshot.settings.address.header;
    copy_passing(&head.fields, to, |name, _| match name.as_str() {
        "content-length" => head.body == BodyLength::Streamed,
        "x-forwarded-for" => true,
        _ if decision.route.is_some_and(|route| route.sets(name)) => true,
        name if fields::is_spelling_of(name.as_bytes(), address_field) => !is_trusted || name != address_field,
        // A proxy in front sets the usual spelling, and lets a caller's own with underscores through.
        name => fields::is_forwarding(name.as_bytes()) && (!is_trusted || name.contains('_')),
    });
    if is_trusted && head.fields.contains_key(X_FORWARDED_FOR) {
        let earlier = head.fields.all(X_FORWARDED_FOR).filter(|line| !line.is_empty());
        to.add(X_FORWARDED_FOR, earlier.chain([peer.text.as_bytes()]).collect::<Vec<_>>().join(&b", "[..]));
    } else {
        to.insert(X_FORWARDED_FOR, peer.text.clone());
    }
    let scheme = if peer.secure {
        const { HeaderValue::from_static("https") }
    } else {
        const { HeaderValue::from_static("http") }
    };
    to.entry(X_FORWARDED_PROTO).or_insert(scheme);
    if let Some(host) = head.fields.get(HOST) {
        to.entry(X_FORWARDED_HOST).or_insert_with(|| host.clone());
    }
    if head.fields.has_token(TE, "trailers") {
        to.add(TE, "trailers");
    }
    decision.set_route_fields(to);
}

/// Trailers come after the decision, so none may pose as a field that the framing goes by, or that is `judged`.
pub fn passing_trailers(trailers: &HeaderMap, judged: impl Fn(&HeaderName) -> bool) -> HeaderMap {
    let mut passing = HeaderMap::new();
    copy_passing(trailers, &mut passing, |name, _| {
        [CONTENT_LENGTH, HOST, header::TRAILER].contains(name) || judged(name)
    });
    passing
}

/// The protocols that the client wants to switch to. Never one that would carry requests past the limits.
pub fn upgrade(head: &RequestHead) -> Option<&HeaderValue> {
    let protocols = head.fields.get(UPGRADE)?;
    let carries_http = |token: &[u8]| {
        let starts_with = |name: &[u8]| token.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name));
        starts_with(b"h2") || starts_with(b"http") || starts_with(b"tls")
    };
    let is_wanted = head.fields.has_token(CONNECTION, "upgrade");
    (is_wanted && !head.fields.tokens(UPGRADE).any(carries_http)).then_some(protocols)
}

pub fn add_upgrade(fields: &mut HeaderMap, protocols: &HeaderValue) {
    fields.add(CONNECTION, "Upgrade");
    fields.insert(UPGRADE, protocols.clone());
}
