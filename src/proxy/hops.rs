//! The only changes that a message undergoes: hop-by-hop fields go, and `X-Forwarded-*` are set.

use std::net::IpAddr;

use compact_str::{CompactString, ToCompactString};
use http::Method;

use crate::message::{BodyLength, Field, Fields, Known, RequestHead};
use crate::pipeline::Refusal;

pub const AMBIGUOUS_FRAMING: Refusal = Refusal::bad_request("The request's length is ambiguous");

/// The other end of a client connection.
#[derive(Clone)]
pub struct Peer {
    pub address: IpAddr,
    pub secure: bool,
    text: CompactString,
}

impl Peer {
    pub fn new(address: IpAddr, secure: bool) -> Self {
        Self { address, secure, text: address.to_compact_string() }
    }
}

/// A request on its way to the upstream.
#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    pub head: &'a RequestHead,
    pub peer: &'a Peer,
    pub peer_is_trusted: bool,
}

impl<'a> Outgoing<'a> {
    /// Gives `passed` each field that goes as it came, and `added` each that we set, with its value in parts.
    pub fn write_fields<W>(
        &self,
        out: &mut W,
        passed: impl Fn(&mut W, Field<'_>),
        added: impl Fn(&mut W, &str, &[&[u8]]),
    ) {
        let fields = &self.head.fields;
        let is_believed = |known| self.peer_is_trusted && fields.has(known);
        for field in passing(fields, self.head.body) {
            match field.known {
                Known::XForwardedFor => {}
                known @ (Known::XForwardedHost | Known::XForwardedProto) if !is_believed(known) => {}
                _ => passed(out, field),
            }
        }
        let peer = self.peer.text.as_bytes();
        if is_believed(Known::XForwardedFor) {
            let earlier =
                fields.all(Known::XForwardedFor).filter(|line| !line.is_empty()).flat_map(|line| [line, b", "]);
            added(out, "X-Forwarded-For", &earlier.chain([peer]).collect::<smallvec::SmallVec<[_; 8]>>());
        } else {
            added(out, "X-Forwarded-For", &[peer]);
        }
        if !is_believed(Known::XForwardedProto) {
            added(out, "X-Forwarded-Proto", &[if self.peer.secure { b"https" } else { b"http" }]);
        }
        if let Some(host) = fields.first(Known::Host).filter(|_| !is_believed(Known::XForwardedHost)) {
            added(out, "X-Forwarded-Host", &[host]);
        }
        if fields.has_token(Known::Te, "trailers") {
            added(out, "TE", &[b"trailers"]);
        }
    }

    /// The protocol that the client wants to switch to. Never one that would carry requests past the limits.
    pub fn upgrade(&self) -> Option<&'a [u8]> {
        let fields = &self.head.fields;
        let protocols = fields.first(Known::Upgrade)?;
        let carries_http = |token: &[u8]| {
            ["h2", "http", "tls"]
                .iter()
                .any(|name| token.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name.as_bytes())))
        };
        let is_wanted = fields.has_token(Known::Connection, "upgrade") && self.head.body.is_empty();
        (is_wanted && !fields.tokens(Known::Upgrade).any(carries_http)).then_some(protocols)
    }
}

/// The fields that are meant for the far end.
pub fn passing(fields: &Fields, length: BodyLength) -> impl Iterator<Item = Field<'_>> {
    let is_usual = |value: &[u8]| value.eq_ignore_ascii_case(b"keep-alive") || value.eq_ignore_ascii_case(b"close");
    let names_others = !fields.all(Known::Connection).all(is_usual);
    let mut length_is_due = length != BodyLength::Streamed;
    fields.iter().filter(move |field| match field.known {
        Known::Connection | Known::OtherHopByHop | Known::Te | Known::TransferEncoding | Known::Upgrade => false,
        // `Connection` must not be able to take away the framing or the host.
        Known::ContentLength => std::mem::take(&mut length_is_due),
        Known::Host => true,
        _ => !(names_others && fields.has_token(Known::Connection, field.name())),
    })
}

/// A reply's passing fields, less those that we set ourselves.
pub fn passing_beside<'a>(
    fields: &'a Fields,
    added: &'a Fields,
    length: BodyLength,
) -> impl Iterator<Item = Field<'a>> {
    let is_replaced = |field: &Field<'_>| added.iter().any(|ours| ours.name().eq_ignore_ascii_case(field.name()));
    passing(fields, length).filter(move |field| field.known != Known::RateLimit || !is_replaced(field))
}

/// Trailers come after the decision, so none may pose as a field that the gateway or its framing goes by.
pub fn passing_trailers(trailers: &Fields) -> impl Iterator<Item = Field<'_>> {
    trailers.iter().filter(|field| field.known == Known::Other)
}

#[derive(Debug, PartialEq, Eq)]
pub struct Ambiguous;

pub fn content_length(fields: &Fields) -> Result<Option<u64>, Ambiguous> {
    let mut lines = fields.all(Known::ContentLength);
    let Some(first) = lines.next() else { return Ok(None) };
    let digit = |sum: u64, byte: &u8| sum.checked_mul(10)?.checked_add(u64::from(char::from(*byte).to_digit(10)?));
    let length = first.iter().try_fold(0, digit).filter(|_| !first.is_empty() && lines.all(|other| other == first));
    length.map(Some).ok_or(Ambiguous)
}

/// Refuses what the gateway and a backend might understand differently.
pub fn check_request(head: &RequestHead) -> Result<(), Refusal> {
    let is_host_byte =
        |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_' | b':' | b'[' | b']');
    let mut hosts = head.fields.all(Known::Host);
    let host_is_clear = hosts.next().is_none_or(|host| host.iter().all(is_host_byte))
        && hosts.next().is_none()
        && head.target_authority().is_none_or(|authority| authority.eq_ignore_ascii_case(head.authority()));
    match () {
        () if head.method == Method::CONNECT => Err(Refusal::bad_request("CONNECT is not forwarded")),
        () if !head.has_valid_target() => Err(Refusal::bad_request("The request's target is malformed")),
        () if !host_is_clear => Err(Refusal::bad_request("The request must name one host")),
        () if head.fields.all(Known::ContentLength).nth(1).is_some() => Err(AMBIGUOUS_FRAMING),
        () => Ok(()),
    }
}

pub fn reply_has_no_body(method: &Method, status: u16) -> bool {
    method == Method::HEAD || matches!(status, 100..200 | 204 | 304)
}
