//! A request's body on the client's side: streamed, unless the pipeline asks to see it first.

use std::io;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};

use super::deadline::Deadline;
use super::leg::{ClientLeg, Leg, Piece, Pump};
use crate::message::{BodyLength, Fields, Known, RequestHead, ResponseHead};
use crate::pipeline::{Body, Refusal};

pub const BODY_STALLED: Refusal = Refusal::bad_request("The request's body did not arrive in time").with_status(408);
pub const BODY_MALFORMED: Refusal = Refusal::bad_request("The request's body is malformed or cut short");
/// How long a body is waited for when only a shadow policy wants it.
const GLIMPSE: Duration = Duration::from_millis(200);

pub struct Inbound<'a, C> {
    pub head: &'a RequestHead,
    pub client: &'a mut C,
    pub deadline: &'a mut Deadline,
    timeout: Duration,
    read: Bytes,
    /// Set once the end has been read, to its trailers.
    end: Option<Option<Box<Fields>>>,
    /// Whether we told the client to go on ourselves, so that the upstream's 100 would be a second one.
    pub has_invited: bool,
}

impl<'a, C: ClientLeg> Inbound<'a, C> {
    pub fn new(head: &'a RequestHead, client: &'a mut C, deadline: &'a mut Deadline, timeout: Duration) -> Self {
        let end = head.body.is_empty().then_some(None);
        Self { head, client, deadline, timeout, read: Bytes::new(), end, has_invited: false }
    }

    /// Whether the whole request is in hand, and so could be sent again.
    pub fn is_complete(&self) -> bool {
        self.end.is_some()
    }

    /// Queues what has been read already, and returns the pump for the rest.
    pub fn queue_read(&self, upstream: &mut impl Leg) -> io::Result<Pump> {
        if !self.read.is_empty() {
            upstream.queue(Piece::Data(self.read.clone()))?;
        }
        let Some(trailers) = &self.end else { return Ok(Pump::Reading) };
        upstream.queue(Piece::End(trailers.clone())).map(|()| Pump::Flushing)
    }

    async fn read_up_to(&mut self, limit: usize, patience: Duration) -> Result<(), Refusal> {
        let Self { client, deadline, end, .. } = self;
        if self.head.fields.has_token(Known::Expect, "100-continue") && !std::mem::replace(&mut self.has_invited, true)
        {
            let go_on = ResponseHead { status: 100, ..ResponseHead::default() };
            client.queue_head(&go_on, &Fields::default(), BodyLength::Absent).map_err(|_| BODY_MALFORMED)?;
        }
        let mut body = BytesMut::from(std::mem::take(&mut self.read));
        let step = deadline.within(patience, |cx| {
            ready!(client.poll_flush(cx))?;
            while end.is_none() && body.len() <= limit {
                match ready!(client.poll_piece(cx))? {
                    Piece::Data(data) => body.extend_from_slice(&data),
                    Piece::End(trailers) => *end = Some(trailers),
                }
            }
            Poll::Ready(io::Result::Ok(()))
        });
        let outcome = step.await.map_or(Err(BODY_STALLED), |read| read.map_err(|_| BODY_MALFORMED));
        self.read = body.freeze();
        outcome
    }
}

impl<C: ClientLeg> Body for Inbound<'_, C> {
    async fn whole(&mut self, limit: usize) -> Result<Bytes, Refusal> {
        if matches!(self.head.body, BodyLength::Known(length) if length > limit as u64) {
            return Err(Refusal::TOO_LARGE);
        }
        if !self.is_complete() {
            self.read_up_to(limit, self.timeout).await?;
        }
        self.read.whole(limit).await
    }

    async fn glimpse(&mut self, limit: usize) -> Option<Bytes> {
        let is_too_long = matches!(self.head.body, BodyLength::Known(length) if length > limit as u64);
        if !self.is_complete() && !is_too_long && !self.head.fields.has(Known::Expect) {
            self.read_up_to(limit, GLIMPSE).await.ok()?;
        }
        self.read.glimpse(limit).await.filter(|_| self.is_complete())
    }
}
