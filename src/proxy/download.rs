//! A reply's body on its way to the client, and what must be done before the client sees its end.

use std::io;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, UPGRADE};
use http::{HeaderMap, HeaderName, Method, Response, StatusCode, Version};
use hyper::body::{Body, Frame};

use super::body::{Incoming, Next, Source};
use super::client::Inbound;
use super::upload::{End, Upload};
use super::upstream::{Call, InFlight};
use super::wire::Wire;
use super::worker::Worker;
use super::{hops, retouch};
use crate::base::fields::Fields;
use crate::config::routes::UpstreamSettings;
use crate::meter::ask::Withholder;
use crate::pipeline::Charge;

pub enum Download {
    /// One of our own.
    Whole(Bytes),
    Streaming(Box<Streaming>),
}

pub struct Streaming {
    worker: Rc<Worker>,
    body: Incoming,
    /// `None` once the upstream has finished.
    call: Option<Call>,
    in_flight: Option<InFlight>,
    pub upload: Upload,
    /// A backend that has said yes may still be reading. One that has said no has no use for the rest.
    wants_upload: bool,
    /// If the head gave a length, what is left of it.
    remaining: Option<u64>,
    next: Bytes,
    /// The data that completes the length, and the trailers, wait here until the charge is finished.
    last: Bytes,
    trailers: Option<HeaderMap>,
    charge: Charge,
    /// Nothing passes until this is ready.
    settling: Option<LocalBoxFuture<'static, ()>>,
    /// Set if the gateway asked for a stream's usage, and the client did not.
    withholder: Option<Box<Withholder>>,
    /// The names of the fields as they came, if that needs saying.
    pub order: Vec<HeaderName>,
    pub body_timeout: Duration,
    pub stream_timeout: Duration,
}

impl Download {
    /// Turns the upstream's reply into the client's.
    pub fn begin(
        worker: &Rc<Worker>,
        inbound: &Inbound<'_>,
        reply: Response<Incoming>,
        mut call: Call,
        in_flight: Option<InFlight>,
        settings: &UpstreamSettings,
    ) -> io::Result<Response<Self>> {
        let (mut head, body) = reply.into_parts();
        let (theirs, status) = (std::mem::replace(&mut head.headers, worker.empty_map()), head.status);
        let is_bodiless = inbound.head.method == Method::HEAD || matches!(status.as_u16(), 101 | 204 | 304);
        let withholds = inbound.upload.rewritten_length().is_some()
            && theirs.first(CONTENT_TYPE).is_some_and(|kind| kind.starts_with(b"text/event-stream"))
            && !theirs.contains_key(CONTENT_ENCODING);
        let remaining = match &body {
            _ if is_bodiless || body.has_ended() => Some(0),
            _ if !hops::has_plain_coding(&theirs) => return Err(io::Error::other("its reply has an ambiguous length")),
            _ if withholds => None,
            Incoming::Http1(body) => body.size_hint().exact(),
            _ => hops::length_in_http2(&theirs),
        };
        let mut keeps_length = remaining.is_some() && !matches!(status.as_u16(), 101 | 204);
        hops::copy_passing(&theirs, &mut head.headers, |name, value| {
            let is_number = || (1..20).contains(&value.len()) && value.as_bytes().iter().all(u8::is_ascii_digit);
            name == CONTENT_LENGTH && !(is_number() && std::mem::take(&mut keeps_length))
        });
        if let Some(length) = remaining.filter(|_| keeps_length && !is_bodiless && head.version != Version::HTTP_2) {
            head.headers.insert(CONTENT_LENGTH, length.into());
        }
        if status == StatusCode::SWITCHING_PROTOCOLS {
            let was_offered = |protocol: &[u8]| inbound.head.fields.has_token(UPGRADE, protocol);
            let is_agreed = hops::upgrade(inbound.head).is_some() && theirs.tokens(UPGRADE).all(was_offered);
            let protocol = theirs.get(UPGRADE).filter(|protocol| is_agreed && !protocol.is_empty());
            let protocol =
                protocol.ok_or_else(|| io::Error::other("it switched to a protocol that was not asked for"))?;
            hops::add_upgrade(&mut head.headers, protocol);
        } else if inbound.upload.is_being_sent() || call.is_writing() {
            call.upload_apart();
        }
        inbound.upload.forget();
        let streaming = Streaming {
            worker: Rc::clone(worker),
            body,
            call: Some(call),
            in_flight,
            upload: inbound.upload.clone(),
            wants_upload: status.as_u16() < 300 && !inbound.head.body.is_empty() && !inbound.head.is_grpc(),
            remaining,
            next: Bytes::new(),
            last: Bytes::new(),
            trailers: None,
            charge: Charge::default(),
            settling: None,
            withholder: withholds.then(Box::default),
            order: if head.version == Version::HTTP_2 { Vec::new() } else { retouch::order_of(&theirs) },
            body_timeout: settings.body_timeout,
            stream_timeout: settings.stream_timeout,
        };
        worker.recycle(theirs);
        head.version = Version::HTTP_11;
        Ok(Response::from_parts(head, Self::Streaming(Box::new(streaming))))
    }

    /// Keeps the charge until the end. For a reply with no body that is now, since its head is its end.
    pub async fn hold(&mut self, charge: Charge, inbound: &Inbound<'_>) {
        let Self::Streaming(streaming) = self else { return };
        streaming.charge = charge;
        if streaming.remaining == Some(0) && !streaming.call.as_ref().is_some_and(Call::has_switched) {
            inbound.within(streaming.body_timeout, |cx| streaming.poll_until_last(cx)).await;
        }
    }

    /// After a 101, the connection to the upstream, once the whole request is on it.
    pub async fn switch(&mut self) -> Option<Wire> {
        let Self::Streaming(streaming) = self else { return None };
        streaming.call.take()?.switch().await
    }
}

impl Streaming {
    /// Gives what may go at once, and `None` when only `last` and `trailers` are left.
    fn poll_until_last(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Bytes>>> {
        loop {
            if let Some(settling) = &mut self.settling {
                ready!(settling.as_mut().poll(cx));
                self.settling = None;
            }
            if !self.next.is_empty() {
                return Poll::Ready(Some(Ok(std::mem::take(&mut self.next))));
            }
            let Some(call) = &mut self.call else { return Poll::Ready(None) };
            match ready!(call.poll_reply(cx, &mut self.body)).map(|frame| frame.map(Frame::into_data)) {
                Some(Ok(Ok(_))) if self.remaining == Some(0) => {}
                Some(Ok(Ok(data))) => self.take_in(data),
                Some(Ok(Err(frame))) => {
                    self.trailers = frame.trailers_ref().map(|trailers| hops::passing_trailers(trailers, |_| false));
                }
                Some(Err(error)) => {
                    if !matches!(self.upload.progress().end, Some(End::Cut | End::Malformed)) {
                        self.worker.recorder.upstream_failed(&format_args!("it cut its reply short: {error}"));
                    }
                    return Poll::Ready(Some(Err(error)));
                }
                None => self.finish(),
            }
        }
    }

    fn take_in(&mut self, mut data: Bytes) {
        self.charge.note_progress(|| self.upload.progress().read, false);
        if let Some(settling) = self.charge.read(&data) {
            self.settling = Some(Box::pin(async { drop(settling.await) }));
        }
        if let Some(withholder) = &mut self.withholder {
            data = withholder.pass(&data);
        }
        self.remaining = self.remaining.map(|remaining| remaining.saturating_sub(data.len() as u64));
        *(if self.remaining == Some(0) { &mut self.last } else { &mut self.next }) = data;
    }

    fn finish(&mut self) {
        self.in_flight = None;
        if let Some(call) = self.call.take() {
            call.finish(self.wants_upload.then_some((&self.upload, self.body_timeout)));
        }
        if let Some(withholder) = self.withholder.take() {
            self.last = withholder.rest();
        }
        if self.charge.is_open() {
            self.charge.note_progress(|| self.upload.progress().read, true);
            self.settling = Some(Box::pin(std::mem::take(&mut self.charge).finish()));
        }
    }
}

impl Source for Download {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        let (last, trailers) = match self {
            Self::Whole(body) => (body, &mut None),
            Self::Streaming(streaming) => match ready!(streaming.poll_until_last(cx)) {
                Some(data) => return Poll::Ready(Some(data.map(Frame::data))),
                None => (&mut streaming.last, &mut streaming.trailers),
            },
        };
        let frame = if last.is_empty() {
            trailers.take().map(Frame::trailers)
        } else {
            Some(Frame::data(std::mem::take(last)))
        };
        Poll::Ready(frame.map(Ok))
    }

    fn has_ended(&self) -> bool {
        match self {
            Self::Whole(body) => body.is_empty(),
            Self::Streaming(own) => {
                own.call.is_none() && own.settling.is_none() && own.last.is_empty() && own.trailers.is_none()
            }
        }
    }
}
