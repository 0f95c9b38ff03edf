//! The way to the backend.

mod pool;
mod target;

use std::io;
use std::task::{Context, Poll};

use http::Method;
pub use pool::Pool;
pub use target::Target;

use super::hops::Outgoing;
use super::http1::Http1Upstream;
use super::http2::Http2Upstream;
use super::leg::{Leg, Piece};
use crate::message::{BodyLength, ResponseHead};

/// A connection or a stream, for one request.
pub enum Upstream {
    Http1(Box<Http1Upstream>),
    Http2(Box<Http2Upstream>),
}

impl Upstream {
    pub fn queue_head(&mut self, outgoing: &Outgoing<'_>, target: &Target) -> io::Result<()> {
        match self {
            Self::Http1(connection) => connection.queue_head(outgoing, &target.authority),
            Self::Http2(stream) => stream.queue_head(outgoing, target.scheme(), &target.authority)?,
        }
        Ok(())
    }

    pub fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        reply: &mut ResponseHead,
        method: &Method,
    ) -> Poll<io::Result<BodyLength>> {
        match self {
            Self::Http1(connection) => connection.poll_head(cx, reply, method),
            Self::Http2(stream) => stream.poll_head(cx, reply, method),
        }
    }

    /// Whether sending the request again after `error` cannot do anything twice that must be done once.
    pub fn may_resend(&self, error: &io::Error, method: &Method) -> bool {
        match self {
            _ if error.kind() == io::ErrorKind::TimedOut => false,
            Self::Http1(connection) => connection.went_stale() && method.is_idempotent(),
            Self::Http2(stream) => stream.may_resend(error, method),
        }
    }
}

impl Leg for Upstream {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Piece>> {
        match self {
            Self::Http1(connection) => connection.wire.poll_piece(cx),
            Self::Http2(stream) => stream.bodies.poll_piece(cx),
        }
    }

    fn queue(&mut self, piece: Piece) -> io::Result<()> {
        match self {
            Self::Http1(connection) => connection.wire.queue(piece),
            Self::Http2(stream) => stream.bodies.queue(piece),
        }
    }

    fn is_backed_up(&self) -> bool {
        match self {
            Self::Http1(connection) => connection.wire.is_backed_up(),
            Self::Http2(stream) => stream.bodies.is_backed_up(),
        }
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self {
            Self::Http1(connection) => connection.wire.poll_flush(cx),
            Self::Http2(stream) => stream.bodies.poll_flush(cx),
        }
    }
}
