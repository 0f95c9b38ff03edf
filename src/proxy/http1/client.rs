//! A client's HTTP/1.1 connection: one request after another.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::BytesMut;
use http::{Method, StatusCode};
use tokio::time::{Sleep, sleep};

use super::body::{Decoder, Encoder};
use super::head::{self, HEAD_TOO_LARGE};
use super::wire::Wire;
use crate::message::{BodyLength, Fields, Known, RequestHead, ResponseHead};
use crate::pipeline::Refusal;
use crate::proxy::deadline::Deadline;
use crate::proxy::exchange;
use crate::proxy::hops::{self, Peer};
use crate::proxy::leg::{ClientLeg, Leg, Piece};
use crate::proxy::socket::Socket;
use crate::proxy::worker::Worker;
use crate::proxy::{Lifecycle, Phase};

const HEAD_STALLED: Refusal = Refusal::bad_request("The request's header did not arrive in time").with_status(408);
/// An unread body up to this size is skipped, so that a refusal does not cost the client its connection.
const MAX_SKIPPED_BODY: u64 = 64 << 10;
/// Pipelined requests are read ahead this far while we watch for the client leaving.
const MAX_READ_AHEAD: usize = 16 << 10;
/// A client that has closed only its sending half looks just like one that has left, so its reply gets this long.
const HALF_CLOSE_GRACE: Duration = Duration::from_millis(300);
/// Closing with input unread would reset the connection, and the client could lose our reply.
const LINGER: Duration = Duration::from_secs(30);
const LINGER_SILENCE: Duration = Duration::from_secs(2);

struct Http1Client<'a> {
    wire: Wire,
    lifecycle: &'a Lifecycle,
    is_http10: bool,
    keep_alive: bool,
    /// It waits for a 100, so there is no telling whether its body will come.
    holds_body_back: bool,
    has_closed: bool,
    grace: Option<Pin<Box<Sleep>>>,
}

pub async fn serve(worker: &Worker, peer: &Peer, socket: Socket, early: BytesMut) {
    let mut client = Http1Client::new(worker, socket, early);
    let (mut head, mut deadline) = (RequestHead::default(), Deadline::new());
    let lifecycle = &worker.proxy.lifecycle;
    let (mut reached, mut is_watching) = (pin!(lifecycle.reached(Phase::Closing)), false);
    // Polling takes a lock. Once is enough to be woken when draining begins.
    let mut is_closing = |cx: &mut Context<'_>| {
        (!std::mem::replace(&mut is_watching, true) || lifecycle.is_draining()) && reached.as_mut().poll(cx).is_ready()
    };
    let mut patience = worker.proxy.settings().header_timeout;
    loop {
        match client.next_head(worker, &mut head, &mut deadline, patience, &mut is_closing).await {
            Ok(true) => {}
            Ok(false) => return client.close(&mut deadline, Duration::ZERO).await,
            Err(refusal) => return Box::pin(client.refuse(worker, &refusal, &mut deadline, LINGER)).await,
        }
        if exchange::serve(worker, peer, &head, &mut client, &mut deadline).await.is_err() {
            return;
        }
        let has_unread = client.wire.decoder != Decoder::DONE;
        if !client.keep_alive || (has_unread && !client.skip_body(worker, &mut deadline).await) {
            let linger = if has_unread || !client.wire.input.is_empty() { LINGER } else { Duration::ZERO };
            return client.close(&mut deadline, linger).await;
        }
        client.wire.rest();
        patience = worker.proxy.settings().idle_timeout;
    }
}

/// Refuses a connection without waiting for its request.
pub async fn turn_away(worker: &Worker, socket: Socket, refusal: &Refusal) {
    let briefly = Duration::from_millis(250);
    Http1Client::new(worker, socket, BytesMut::new()).refuse(worker, refusal, &mut Deadline::new(), briefly).await;
}

impl<'a> Http1Client<'a> {
    fn new(worker: &'a Worker, socket: Socket, early: BytesMut) -> Self {
        Self {
            wire: Wire::new(socket, early),
            lifecycle: &worker.proxy.lifecycle,
            is_http10: false,
            keep_alive: false,
            holds_body_back: false,
            has_closed: false,
            grace: None,
        }
    }

    /// `false` if no request comes: the client closes, stays silent beyond `patience`, or we are closing.
    async fn next_head(
        &mut self,
        worker: &Worker,
        head: &mut RequestHead,
        deadline: &mut Deadline,
        patience: Duration,
        is_closing: &mut impl FnMut(&mut Context<'_>) -> bool,
    ) -> Result<bool, Refusal> {
        let (settings, mut has_begun) = (worker.proxy.settings(), false);
        deadline.restart();
        poll_fn(|cx| {
            while !self.parse_head(head, settings.max_header_size)? {
                match self.wire.poll_fill(cx) {
                    Poll::Ready(Ok(1..)) => continue,
                    Poll::Ready(_) => return Poll::Ready(Ok(false)),
                    Poll::Pending if is_closing(cx) => return Poll::Ready(Ok(false)),
                    Poll::Pending => {}
                }
                // A stray line ending after a body is not the start of a request.
                if self.wire.input.trim_ascii_start().is_empty() {
                    return deadline.poll_overdue(cx, patience).map(|()| Ok(false));
                }
                if !std::mem::replace(&mut has_begun, true) {
                    deadline.restart();
                }
                return deadline.poll_overdue(cx, settings.header_timeout).map(|()| Err(HEAD_STALLED));
            }
            Poll::Ready(Ok(true))
        })
        .await
    }

    fn parse_head(&mut self, head: &mut RequestHead, max_bytes: usize) -> Result<bool, Refusal> {
        let parsed = if self.wire.may_hold_head() { head::parse_request(&self.wire.input, head)? } else { None };
        if parsed.map_or(self.wire.input.len(), |parsed| parsed.bytes) > max_bytes {
            return Err(HEAD_TOO_LARGE);
        }
        let Some(parsed) = parsed else { return Ok(false) };
        self.wire.consume_head(parsed.bytes);
        self.wire.decoder = Decoder::new(head.body);
        (self.is_http10, self.keep_alive) = (parsed.is_http10, parsed.keep_alive);
        self.holds_body_back = head.fields.has(Known::Expect);
        Ok(true)
    }

    async fn skip_body(&mut self, worker: &Worker, deadline: &mut Deadline) -> bool {
        let skipped = deadline.within(worker.proxy.settings().header_timeout, |cx| {
            while let Piece::Data(_) = ready!(self.wire.poll_piece(cx))? {}
            Poll::Ready(io::Result::Ok(()))
        });
        matches!(skipped.await, Some(Ok(())))
    }

    async fn refuse(&mut self, worker: &Worker, refusal: &Refusal, deadline: &mut Deadline, linger: Duration) {
        self.keep_alive = false;
        if exchange::refuse(worker, refusal, &Method::GET, self, deadline).await.is_ok() {
            self.close(deadline, linger).await;
        }
    }

    /// Closes our half, and then throws away what the client still sends for up to `linger`.
    async fn close(&mut self, deadline: &mut Deadline, linger: Duration) {
        self.wire.end_output();
        deadline.within(LINGER_SILENCE, |cx| self.wire.poll_flush(cx)).await;
        let started = std::time::Instant::now();
        while let Some(left) = linger.checked_sub(started.elapsed()).filter(|left| !left.is_zero()) {
            self.wire.input.clear();
            if !matches!(deadline.within(left.min(LINGER_SILENCE), |cx| self.wire.poll_fill(cx)).await, Some(Ok(1..))) {
                return;
            }
        }
    }

    fn end_final_head(&mut self, has_length: bool, length: BodyLength) {
        let wire = &mut self.wire;
        wire.encoder = match length {
            BodyLength::Streamed if self.is_http10 => Encoder::UntilClose,
            _ => Encoder::begin(length, has_length, &mut wire.output),
        };
        let can_reach_next_request = match wire.decoder {
            Decoder::Length(unread) => unread == 0 || (unread <= MAX_SKIPPED_BODY && !self.holds_body_back),
            _ => false,
        };
        self.keep_alive &=
            can_reach_next_request && wire.encoder != Encoder::UntilClose && !self.lifecycle.is_draining();
        match (self.keep_alive, self.is_http10) {
            (false, _) => wire.write(&[b"Connection: close\r\n"]),
            (true, true) => wire.write(&[b"Connection: keep-alive\r\n"]),
            (true, false) => {}
        }
    }
}

impl Leg for Http1Client<'_> {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Piece>> {
        self.wire.poll_piece(cx)
    }

    fn queue(&mut self, piece: Piece) -> io::Result<()> {
        // If the client has really left, writing will fail.
        self.grace = None;
        self.wire.queue(piece)
    }

    fn is_backed_up(&self) -> bool {
        self.wire.is_backed_up()
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.wire.poll_flush(cx)
    }
}

impl ClientLeg for Http1Client<'_> {
    const IS_HTTP2: bool = false;

    fn queue_head(&mut self, head: &ResponseHead, added: &Fields, length: BodyLength) -> io::Result<()> {
        if self.is_http10 && head.status < 200 && head.status != 101 {
            return Ok(());
        }
        let status = StatusCode::from_u16(head.status).map_err(io::Error::other)?;
        let reason = if head.reason.is_empty() { status.canonical_reason().unwrap_or("") } else { &head.reason };
        self.wire.write(&[b"HTTP/1.1 ", status.as_str().as_bytes(), b" ", reason.as_bytes(), b"\r\n"]);
        hops::passing_beside(&head.fields, added, length).for_each(|field| self.wire.write(&[field.line]));
        self.wire.write(&[added.lines()]);
        match head.status {
            101 => {
                let protocol = head.fields.first(Known::Upgrade).unwrap_or_default();
                self.wire.write(&[b"Connection: Upgrade\r\nUpgrade: ", protocol, b"\r\n"]);
                (self.wire.decoder, self.wire.encoder, self.keep_alive) =
                    (Decoder::UntilClose, Encoder::UntilClose, false);
            }
            100 => self.holds_body_back = false,
            ..200 => {}
            _ => self.end_final_head(head.fields.has(Known::ContentLength) || added.has(Known::ContentLength), length),
        }
        self.wire.write(&[b"\r\n"]);
        Ok(())
    }

    fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while !self.has_closed {
            if self.wire.input.len() >= MAX_READ_AHEAD {
                return Poll::Pending;
            }
            match ready!(self.wire.poll_fill(cx)) {
                Ok(read) => self.has_closed = read == 0,
                Err(_) => return Poll::Ready(()),
            }
        }
        self.grace.get_or_insert_with(|| Box::pin(sleep(HALF_CLOSE_GRACE))).as_mut().poll(cx)
    }
}
