//! The client's side of a request, whichever version of HTTP it speaks.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::net::IpAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::header::EXPECT;
use http::{HeaderMap, HeaderValue, StatusCode};

use super::deadline::Deadline;
use super::upload::{End, MAX_RESENT, Upload};
use super::upstream::Loans;
use crate::base::fields::Fields;
use crate::base::head::{BodyLength, RequestHead};
use crate::pipeline::{Body, Refusal};

pub const BODY_STALLED: Refusal = Refusal::bad_request("The request's body did not arrive in time").with_status(408);
pub const BODY_MALFORMED: Refusal = Refusal::bad_request("The request's body is malformed or cut short");
/// How long a body is waited for when only a shadow policy wants it.
const GLIMPSE: Duration = Duration::from_millis(200);

/// The other end of a client connection.
pub struct Peer {
    pub address: IpAddr,
    pub secure: bool,
    /// The address, as `X-Forwarded-For` gives it.
    pub text: HeaderValue,
    pub loans: Loans,
}

impl Peer {
    pub fn new(address: IpAddr, secure: bool) -> Self {
        let text = address.to_string().try_into().unwrap_or(HeaderValue::from_static("unknown"));
        Self { address, secure, text, loans: Loans::default() }
    }
}

/// An HTTP/1.1 connection or an HTTP/2 stream, before its final reply.
pub trait Client {
    fn peer(&self) -> &Peer;

    fn deadline(&self) -> &RefCell<Deadline>;

    /// Sends an interim reply, if the client can take one.
    fn inform(&self, status: StatusCode, fields: HeaderMap);

    /// Ready when nobody is waiting for the reply any more.
    fn poll_gone(&self, cx: &mut Context<'_>) -> Poll<()>;
}

/// A request as it comes in.
pub struct Inbound<'a> {
    pub client: &'a dyn Client,
    pub head: &'a RequestHead,
    pub upload: &'a Upload,
    pub body_timeout: Duration,
    /// Whether the client has had a 100, so that it gets no second one.
    pub is_invited: Cell<bool>,
}

impl Inbound<'_> {
    pub fn inform(&self, status: StatusCode, fields: HeaderMap) {
        if status != StatusCode::CONTINUE || !self.is_invited.replace(true) {
            self.client.inform(status, fields);
        }
    }

    /// Polls `step` until it is ready, or gives `None` once `limit` has passed.
    pub async fn within<T>(&self, limit: Duration, mut step: impl FnMut(&mut Context<'_>) -> Poll<T>) -> Option<T> {
        let deadline = self.client.deadline();
        deadline.borrow_mut().restart();
        poll_fn(|cx| match step(cx) {
            Poll::Ready(value) => Poll::Ready(Some(value)),
            Poll::Pending => deadline.borrow_mut().poll_stalled(cx, limit, 0).map(|()| None),
        })
        .await
    }

    /// Holds the request for a leaky bucket. `false` if the client leaves meanwhile.
    pub async fn wait_for_turn(&self, delay: Duration) -> bool {
        delay.is_zero() || self.within(delay, |cx| self.client.poll_gone(cx)).await.is_none()
    }

    fn is_longer_than(&self, limit: usize) -> bool {
        matches!(self.head.body, BodyLength::Known(length) if length > limit as u64)
    }
}

impl Body for Inbound<'_> {
    async fn whole(&mut self, limit: usize) -> Result<Bytes, Refusal> {
        if self.is_longer_than(limit) {
            return Err(Refusal::TOO_LARGE);
        }
        if self.upload.progress().end.is_none() && self.head.fields.has_token(EXPECT, "100-continue") {
            self.inform(StatusCode::CONTINUE, HeaderMap::new());
        }
        let body = self.within(self.body_timeout, |cx| self.upload.poll_whole(cx, limit)).await.ok_or(BODY_STALLED)?;
        let is_broken = matches!(self.upload.progress().end, Some(End::Malformed | End::Cut));
        body.ok_or(if is_broken { BODY_MALFORMED } else { Refusal::TOO_LARGE })
    }

    async fn glimpse(&mut self, limit: usize) -> Option<Bytes> {
        let is_held_back = self.head.fields.contains_key(EXPECT) && self.upload.progress().end.is_none();
        if is_held_back || self.is_longer_than(limit) {
            return None;
        }
        self.within(GLIMPSE, |cx| self.upload.poll_whole(cx, limit)).await?
    }

    fn abandoned(&self) -> impl Future<Output = ()> {
        poll_fn(|cx| {
            // The end of the connection shows only behind the body.
            let _ = self.upload.poll_whole(cx, MAX_RESENT);
            let is_cut = self.upload.progress().end == Some(End::Cut);
            if is_cut { Poll::Ready(()) } else { self.client.poll_gone(cx) }
        })
    }
}
