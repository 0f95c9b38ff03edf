//! A client's HTTP/1.1 connection. hyper serves its requests, and the waits between and around them are bounded here.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, HOST};
use http::{HeaderMap, Method, Request, Response, StatusCode, Version};
use hyper::body::Body;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncWriteExt, copy_bidirectional};
use tokio::time::timeout;

use super::body::{ForHyper, Incoming, Next, Source};
use super::client::{Client, Peer};
use super::deadline::Deadline;
use super::download::Download;
use super::lifecycle::Phase;
use super::outgoing::Original;
use super::socket::Stream;
use super::upload::{End, Upload};
use super::wire::{FirstLine, Gag, Wire};
use super::worker::Worker;
use super::{exchange, hops, retouch};
use crate::base::fields::Fields;
use crate::base::head::{BodyLength, MAX_FIELDS, RequestHead};
use crate::pipeline::Refusal;

const HEAD_STALLED: Refusal = Refusal::bad_request("The request's header did not arrive in time").with_status(408);
const HEAD_TOO_LARGE: Refusal = Refusal::bad_request("The request's header is too large").with_status(431);
const MALFORMED: Refusal = Refusal::bad_request("The request is malformed");
/// An unread body up to this size is skipped, so that a refusal does not cost the client its connection.
const MAX_SKIPPED_BODY: u64 = 64 << 10;
/// Pipelined requests are read ahead this far while we watch for the client leaving.
const MAX_READ_AHEAD: usize = 16 << 10;
/// A client that has closed only its sending half looks just like one that has left, so its reply gets this long.
const HALF_CLOSE_GRACE: Duration = Duration::from_millis(300);
/// Closing with input unread would reset the connection, and the client could lose our reply.
const LINGER: Duration = Duration::from_secs(30);
const LINGER_SILENCE: Duration = Duration::from_secs(2);

struct Session {
    worker: Rc<Worker>,
    peer: Peer,
    wire: Wire,
    stage: Cell<Stage>,
    deadline: RefCell<Deadline>,
    /// Set once the client has closed its half.
    grace: RefCell<Option<Deadline>>,
    /// The latest request's body.
    upload: RefCell<Upload>,
    is_http10: Cell<bool>,
    /// A reply that has switched protocols.
    switched: Cell<Option<Download>>,
}

#[derive(Clone, Copy)]
enum Stage {
    /// For a request, for at most this long.
    Waiting(Duration),
    /// The exchange bounds its own waits.
    Exchanging,
    Replying {
        body_timeout: Duration,
        stream_timeout: Duration,
    },
    /// The last reply is written, or in hyper's buffer.
    Ending,
}

/// What is left to do when hyper is done or has been stopped.
enum Parting {
    Close,
    Cut,
    Refuse(Refusal),
}

pub async fn serve(worker: &Rc<Worker>, peer: Peer, wire: Wire) {
    let (settings, lifecycle) = (worker.proxy.settings(), &worker.proxy.lifecycle);
    let session = Rc::new(Session::new(worker, peer, wire.clone()));
    let mut connection = Builder::new()
        .half_close(true)
        .preserve_header_case(true)
        .title_case_headers(true)
        .auto_date_header(false)
        .header_read_timeout(None)
        .max_headers(MAX_FIELDS)
        .max_header_size(settings.max_header_size)
        .max_buf_size(settings.max_header_size.max(64 << 10))
        .serve_connection(TokioIo::new(wire.clone()), service_fn(|request| session.respond(request)));
    let (mut closing, mut is_watching) = (pin!(lifecycle.reached(Phase::Closing)), false);
    let parting = poll_fn(|cx| match Pin::new(&mut connection).poll(cx) {
        Poll::Ready(Ok(())) => Poll::Ready(Parting::Close),
        Poll::Ready(Err(_)) if wire.line().gag != Gag::Used => Poll::Ready(Parting::Cut),
        Poll::Ready(Err(error)) => {
            Poll::Ready(Parting::Refuse(if error.is_parse_too_large() { HEAD_TOO_LARGE } else { MALFORMED }))
        }
        // Polling takes a lock. Once is enough to be woken when draining begins.
        Poll::Pending => session.poll_overdue(cx, |cx| {
            (!std::mem::replace(&mut is_watching, true) || lifecycle.is_draining())
                && closing.as_mut().poll(cx).is_ready()
        }),
    })
    .await;
    wire.take_back(&connection.into_parts().read_buf);
    let has_unread = !wire.line().early.is_empty() || session.upload.take().progress().end != Some(End::Whole);
    let linger = if has_unread { LINGER } else { Duration::ZERO };
    match (parting, session.switched.take()) {
        (Parting::Close, Some(reply)) => Box::pin(tunnel(wire, reply)).await,
        (Parting::Close, None) => Box::pin(close(wire, linger)).await,
        (Parting::Refuse(refusal), _) => Box::pin(refuse(worker, wire, &refusal, LINGER)).await,
        // What came before the cut may still be with the courier.
        (Parting::Cut, _) => tokio::task::yield_now().await,
    }
}

/// Refuses a connection without waiting for its request.
pub async fn turn_away(worker: &Worker, wire: Wire, refusal: &Refusal) {
    refuse(worker, wire, refusal, Duration::from_millis(250)).await;
}

async fn refuse(worker: &Worker, wire: Wire, refusal: &Refusal, linger: Duration) {
    let (mut head, body) = exchange::refuse(worker, refusal, &Method::GET).into_parts();
    head.headers.add(CONNECTION, "close");
    retouch::write_head(&mut wire.line().outbox, head.status, &head.headers);
    if let Download::Whole(body) = body {
        wire.line().outbox.extend(body);
    }
    close(wire, linger).await;
}

/// Closes our half, and then throws away what the client still sends for up to `linger`.
async fn close(mut wire: Wire, linger: Duration) {
    wire.reset_on_close(false);
    if !matches!(timeout(LINGER_SILENCE, wire.shutdown()).await, Ok(Ok(()))) || linger.is_zero() {
        return;
    }
    let discard = async {
        while let Ok(Ok(())) = timeout(LINGER_SILENCE, wire.read_ahead()).await {
            wire.line().early.clear();
        }
    };
    let _ = timeout(linger, discard).await;
}

/// `reply` holds the request's charge for as long as the tunnel lasts.
async fn tunnel(client: Wire, mut reply: Download) {
    let Download::Streaming(streaming) = &reply else { return };
    let (body_timeout, stream_timeout) = (streaming.body_timeout, streaming.stream_timeout);
    let Ok(Some(mut upstream)) = timeout(body_timeout, reply.switch()).await else { return };
    let (mut near, mut deadline) = (client.clone(), Deadline::default());
    let mut copying = pin!(copy_bidirectional(&mut near, &mut upstream));
    poll_fn(|cx| {
        if copying.as_mut().poll(cx).is_ready() {
            return Poll::Ready(());
        }
        let line = client.line();
        deadline.poll_stalled(cx, if line.is_blocked { body_timeout } else { stream_timeout }, line.progress())
    })
    .await;
}

impl Session {
    fn new(worker: &Rc<Worker>, peer: Peer, wire: Wire) -> Self {
        wire.line().courier = Some(Rc::clone(&worker.courier));
        wire.line().gag = Gag::On;
        wire.line().first_line = Some(FirstLine::Awaited);
        let (deadline, grace, upload, is_http10, switched) = Default::default();
        let stage = Cell::new(Stage::Waiting(worker.proxy.settings().header_timeout));
        Self { worker: Rc::clone(worker), peer, wire, stage, deadline, grace, upload, is_http10, switched }
    }

    async fn respond(
        self: &Rc<Self>,
        request: Request<hyper::body::Incoming>,
    ) -> io::Result<Response<ForHyper<Replying>>> {
        // Retouching counts on hyper's buffer holding nothing of an earlier reply.
        poll_fn(|_| if self.wire.line().is_blocked { Poll::Pending } else { Poll::Ready(()) }).await;
        let (head, original, upload) = self.receive(request);
        let checked = self.check(&head);
        let mut reply = match &checked {
            Ok(()) => exchange::serve(&self.worker, &**self, &head, original, &upload)
                .await
                .ok_or(io::ErrorKind::ConnectionAborted)?,
            Err(refusal) => exchange::refuse(&self.worker, refusal, &head.method),
        };
        let is_unbounded = !reply.headers().contains_key(CONTENT_LENGTH) && !reply.body().has_ended();
        let ends_by_closing = is_unbounded && self.is_http10.get();
        let is_last = checked.is_err()
            || ends_by_closing
            || self.worker.proxy.lifecycle.is_draining()
            || !can_reach_next_request(&head, &upload);
        self.worker.recycle(head.fields);
        self.begin_reply(&mut reply, is_last);
        if ends_by_closing {
            // Otherwise a cut would look like the end.
            self.wire.reset_on_close(true);
        }
        let chunked_on = (is_unbounded && !ends_by_closing).then(|| self.wire.clone());
        let replying = |body| Replying { body, session: Rc::clone(self), is_last };
        Ok(reply.map(|body| ForHyper::new(replying(body), chunked_on)))
    }

    fn receive(&self, request: Request<hyper::body::Incoming>) -> (RequestHead, Original, Upload) {
        let (parts, body) = request.into_parts();
        let length = match body.size_hint().exact() {
            Some(0) if !parts.headers.contains_key(CONTENT_LENGTH) => BodyLength::Absent,
            length => length.map_or(BodyLength::Streamed, BodyLength::Known),
        };
        let target = match parts.uri.path_and_query().filter(|_| parts.uri.authority().is_none()) {
            Some(target) => target.as_str().to_owned(),
            None => parts.uri.to_string(),
        };
        let upload = Upload::new(Incoming::Http1(body));
        self.upload.replace(upload.clone());
        self.stage.set(Stage::Exchanging);
        self.is_http10.set(parts.version == Version::HTTP_10);
        let mut line = self.wire.line();
        line.gag = Gag::Off;
        line.retouch.drops_continue = !length.is_empty() && parts.headers.contains_key(EXPECT);
        let head = RequestHead { method: parts.method, target, fields: parts.headers, body: length };
        (head, Original { uri: parts.uri, version: parts.version, extensions: parts.extensions }, upload)
    }

    fn check(&self, head: &RequestHead) -> Result<(), Refusal> {
        match self.wire.line().first_line.take() {
            Some(FirstLine::BeforeFragment(start)) if start.ends_with(head.target.as_bytes()) => {
                Err(hops::MALFORMED_TARGET)
            }
            _ if head.body == BodyLength::Streamed && !hops::has_plain_coding(&head.fields) => {
                Err(hops::AMBIGUOUS_FRAMING)
            }
            _ if !self.is_http10.get() && !head.fields.contains_key(HOST) => {
                Err(Refusal::bad_request("The request has no Host"))
            }
            _ => hops::check_request(head),
        }
    }

    fn begin_reply(&self, reply: &mut Response<Download>, is_last: bool) {
        let settings = self.worker.proxy.settings();
        let (mut body_timeout, mut stream_timeout) = (settings.body_timeout, settings.body_timeout);
        let mut line = self.wire.line();
        line.retouch.respells = true;
        if let Download::Streaming(streaming) = reply.body_mut() {
            (body_timeout, stream_timeout) = (streaming.body_timeout, streaming.stream_timeout);
            line.retouch.order = std::mem::take(&mut streaming.order);
        }
        self.stage.set(Stage::Replying { body_timeout, stream_timeout });
        self.deadline.borrow_mut().restart();
        if reply.status() == StatusCode::SWITCHING_PROTOCOLS {
            self.switched.set(Some(std::mem::replace(reply.body_mut(), Download::Whole(Default::default()))));
        } else if is_last {
            reply.headers_mut().add(CONNECTION, "close");
            if self.is_http10.get() {
                *reply.version_mut() = Version::HTTP_10;
            }
        }
    }

    /// Ready when the client has kept us waiting too long, or has left.
    fn poll_overdue(&self, cx: &mut Context<'_>, is_closing: impl FnOnce(&mut Context<'_>) -> bool) -> Poll<Parting> {
        let (settings, upload, stage) = (self.worker.proxy.settings(), self.upload.borrow(), self.stage.get());
        let is_between = matches!(stage, Stage::Waiting(_) | Stage::Ending);
        let is_released = is_between && upload.poll_released(cx).is_ready();
        if is_released && matches!(stage, Stage::Waiting(_)) {
            upload.skip(cx);
        }
        let has_body_ended = upload.progress().end.is_some();
        if matches!(stage, Stage::Replying { .. }) && has_body_ended && self.poll_gone(cx).is_ready() {
            return Poll::Ready(Parting::Cut);
        }
        let mut line = self.wire.line();
        let (limit, progress, parting) = match stage {
            Stage::Exchanging => return Poll::Pending,
            Stage::Replying { body_timeout, .. } if line.is_blocked => (body_timeout, line.written, Parting::Cut),
            Stage::Replying { stream_timeout, .. } => (stream_timeout, line.progress(), Parting::Cut),
            _ if line.is_blocked => (settings.body_timeout, line.written, Parting::Cut),
            _ if !is_released => (settings.body_timeout, line.read, Parting::Close),
            Stage::Ending => return Poll::Ready(Parting::Close),
            Stage::Waiting(_) if !has_body_ended => (settings.header_timeout, 0, Parting::Close),
            Stage::Waiting(_) if is_closing(cx) => return Poll::Ready(Parting::Close),
            Stage::Waiting(patience) => match line.first_line.get_or_insert(FirstLine::Awaited) {
                FirstLine::Awaited => (patience, 1, Parting::Close),
                _ => (settings.header_timeout, 2, Parting::Refuse(HEAD_STALLED)),
            },
        };
        self.deadline.borrow_mut().poll_stalled(cx, limit, progress).map(|()| parting)
    }
}

/// Whether what is left of a body will surely come, and is little enough to be skipped.
fn can_reach_next_request(head: &RequestHead, upload: &Upload) -> bool {
    let progress = upload.progress();
    match (progress.end, head.body) {
        (Some(end), _) => end == End::Whole,
        (None, BodyLength::Known(length)) => {
            length - progress.read <= MAX_SKIPPED_BODY && !head.fields.contains_key(EXPECT)
        }
        (None, _) => false,
    }
}

impl Client for Session {
    fn peer(&self) -> &Peer {
        &self.peer
    }

    fn deadline(&self) -> &RefCell<Deadline> {
        &self.deadline
    }

    fn inform(&self, status: StatusCode, fields: HeaderMap) {
        let mut line = self.wire.line();
        if !self.is_http10.get() && !line.is_blocked {
            retouch::write_head(&mut line.outbox, status, &fields);
        }
    }

    fn poll_gone(&self, cx: &mut Context<'_>) -> Poll<()> {
        let (mut line, mut grace) = (self.wire.line(), self.grace.borrow_mut());
        while grace.is_none() && line.early.len() < MAX_READ_AHEAD {
            match ready!(line.poll_read_ahead(cx)) {
                Ok(0) => *grace = Some(Deadline::default()),
                // hyper may be waiting for these bytes.
                Ok(_) => cx.waker().wake_by_ref(),
                Err(_) => return Poll::Ready(()),
            }
        }
        // If the client has really left, writing will fail.
        let grace = grace.as_mut().filter(|_| !line.is_blocked);
        grace.map_or(Poll::Pending, |grace| grace.poll_stalled(cx, HALF_CLOSE_GRACE, line.written))
    }
}

/// A reply's body, which tells its session when hyper is done with it.
struct Replying {
    body: Download,
    session: Rc<Session>,
    is_last: bool,
}

impl Source for Replying {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        self.body.poll_next(cx)
    }

    fn has_ended(&self) -> bool {
        self.body.has_ended()
    }
}

impl Drop for Replying {
    fn drop(&mut self) {
        let Session { worker, wire, stage, deadline, .. } = &*self.session;
        stage.set(if self.is_last { Stage::Ending } else { Stage::Waiting(worker.proxy.settings().idle_timeout) });
        deadline.borrow_mut().restart();
        wire.line().gag = Gag::AfterFlush;
    }
}
