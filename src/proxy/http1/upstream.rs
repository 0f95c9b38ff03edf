//! An HTTP/1.1 connection to the upstream.

use std::io::{self, ErrorKind};
use std::task::{Context, Poll, Waker, ready};
use std::time::Instant;

use bytes::BytesMut;
use http::Method;

use super::body::{Decoder, Encoder};
use super::head;
use super::wire::Wire;
use crate::message::{BodyLength, Known, ResponseHead};
use crate::proxy::hops::Outgoing;
use crate::proxy::socket::Socket;

pub struct Http1Upstream {
    pub wire: Wire,
    pub opened: Instant,
    /// `None` until it has served a request.
    pub idle_since: Option<Instant>,
    /// Whether any of the reply to the current request has come.
    has_spoken: bool,
    keep_alive: bool,
    may_switch: bool,
    max_head_bytes: usize,
}

impl Http1Upstream {
    pub fn new(socket: Socket, max_head_bytes: usize) -> Box<Self> {
        let (wire, opened) = (Wire::new(socket, BytesMut::new()), Instant::now());
        Box::new(Self {
            wire,
            opened,
            idle_since: None,
            has_spoken: false,
            keep_alive: false,
            may_switch: false,
            max_head_bytes,
        })
    }

    /// `authority` stands in for the `Host` that an HTTP/1.0 client may leave out.
    pub fn queue_head(&mut self, outgoing: &Outgoing<'_>, authority: &str) {
        let (head, wire) = (outgoing.head, &mut self.wire);
        wire.write(&[head.method.as_str().as_bytes(), b" ", head.target.as_bytes(), b" HTTP/1.1\r\n"]);
        if !head.fields.has(Known::Host) {
            wire.write(&[b"Host: ", authority.as_bytes(), b"\r\n"]);
        }
        let added = |wire: &mut Wire, name: &str, value: &[&[u8]]| {
            wire.write(&[name.as_bytes(), b": "]);
            wire.write(value);
            wire.write(&[b"\r\n"]);
        };
        outgoing.write_fields(wire, |wire, field| wire.write(&[field.line]), added);
        let upgrade = outgoing.upgrade();
        if let Some(protocols) = upgrade {
            wire.write(&[b"Connection: Upgrade\r\nUpgrade: ", protocols, b"\r\n"]);
        }
        wire.encoder = Encoder::begin(head.body, head.fields.has(Known::ContentLength), &mut wire.output);
        wire.write(&[b"\r\n"]);
        (self.has_spoken, self.keep_alive, self.may_switch) = (false, false, upgrade.is_some());
    }

    /// The next head, which may be an interim one.
    pub fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        reply: &mut ResponseHead,
        method: &Method,
    ) -> Poll<io::Result<BodyLength>> {
        let wire = &mut self.wire;
        let parsed = loop {
            if let Some(parsed) =
                wire.may_hold_head().then(|| head::parse_response(&wire.input, reply)).transpose()?.flatten()
            {
                break parsed;
            }
            if wire.input.len() > self.max_head_bytes {
                return Poll::Ready(Err(head::invalid("the header is over max_header_size")));
            }
            if ready!(wire.poll_fill(cx))? == 0 {
                return Poll::Ready(Err(io::Error::new(
                    ErrorKind::UnexpectedEof,
                    "it closed the connection without a reply",
                )));
            }
            self.has_spoken = true;
        };
        wire.consume_head(parsed.bytes);
        if reply.status == 101 {
            if !self.may_switch {
                return Poll::Ready(Err(head::invalid("it switched protocols unasked")));
            }
            wire.encoder = Encoder::UntilClose;
        }
        let (length, decoder) = head::response_body(reply, method)?;
        (wire.decoder, self.keep_alive) = (decoder, parsed.keep_alive);
        Poll::Ready(Ok(length))
    }

    /// Whether a failure looks like the upstream closing an idle connection just as we used it.
    pub fn went_stale(&self) -> bool {
        self.idle_since.is_some() && !self.has_spoken
    }

    pub fn is_reusable(&self) -> bool {
        self.keep_alive && self.wire.decoder == Decoder::DONE && self.wire.input.is_empty()
    }

    /// Whether it has neither closed nor spoken out of turn. That takes no system call unless it has.
    pub fn is_quiet(&mut self) -> bool {
        self.wire.poll_fill(&mut Context::from_waker(Waker::noop())).is_pending()
    }
}
