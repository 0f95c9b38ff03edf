//! What either side of an exchange looks like, whatever protocol it speaks, and the pump between two of them.

use std::io;
use std::task::{Context, Poll, ready};

use bytes::Bytes;

use crate::message::{BodyLength, Fields, ResponseHead};

pub enum Piece {
    Data(Bytes),
    /// With any trailers.
    End(Option<Box<Fields>>),
}

/// A body coming in and a message going out.
pub trait Leg {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Piece>>;

    fn queue(&mut self, piece: Piece) -> io::Result<()>;

    /// Whether so much is queued that it must be flushed before more is.
    fn is_backed_up(&self) -> bool;

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>>;
}

pub trait ClientLeg: Leg {
    const IS_HTTP2: bool;

    /// Queues an interim or final head: the fields of `head` that may pass a proxy, and then `added`.
    fn queue_head(&mut self, head: &ResponseHead, added: &Fields, length: BodyLength) -> io::Result<()>;

    /// Ready when nobody is waiting for the reply any more.
    fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<()>;
}

/// Whose side of a pump failed.
pub enum Broken {
    Source(io::Error),
    Sink(io::Error),
}

/// Moves one body, holding no more of it than the sink's queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pump {
    #[default]
    Reading,
    /// The sink is not taking what it has been given.
    Blocked,
    /// The whole body is queued.
    Flushing,
    Done,
    Failed,
}

impl Pump {
    pub fn has_read_all(self) -> bool {
        matches!(self, Self::Flushing | Self::Done)
    }

    pub fn is_over(self) -> bool {
        matches!(self, Self::Done | Self::Failed)
    }

    /// Ready when the body has been sent. It reports a failure once, and is ready from then on.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut impl Leg,
        sink: &mut impl Leg,
    ) -> Poll<Result<(), Broken>> {
        ready!(self.poll_queued(cx, source, sink))?;
        if *self == Self::Flushing {
            let flushed = ready!(sink.poll_flush(cx));
            *self = if flushed.is_ok() { Self::Done } else { Self::Failed };
            flushed.map_err(Broken::Sink)?;
        }
        Poll::Ready(Ok(()))
    }

    /// Ready when the last of the body is queued. Pieces that are at hand go out in one write with the head.
    pub fn poll_queued(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut impl Leg,
        sink: &mut impl Leg,
    ) -> Poll<Result<(), Broken>> {
        let outcome = ready!(self.fill(cx, source, sink));
        if outcome.is_err() {
            *self = Self::Failed;
        }
        Poll::Ready(outcome)
    }

    fn fill(&mut self, cx: &mut Context<'_>, source: &mut impl Leg, sink: &mut impl Leg) -> Poll<Result<(), Broken>> {
        while matches!(self, Self::Reading | Self::Blocked) {
            let is_backed_up = sink.is_backed_up();
            let piece = if is_backed_up { Poll::Pending } else { source.poll_piece(cx).map_err(Broken::Source)? };
            if let Poll::Ready(piece) = piece {
                *self = if matches!(piece, Piece::End(_)) { Self::Flushing } else { Self::Reading };
                sink.queue(piece).map_err(Broken::Sink)?;
                continue;
            }
            *self = Self::Blocked;
            ready!(sink.poll_flush(cx)).map_err(Broken::Sink)?;
            *self = Self::Reading;
            if !is_backed_up {
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(()))
    }
}
