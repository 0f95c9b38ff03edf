//! A client's HTTP/2 connection: a task for each stream. It uses `h2` itself, since hyper's server sends no interim
//! replies and has no setting for the budget of small frames.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::Reason;
use h2::server::{Builder, SendResponse};
use http::header::{CONTENT_LENGTH, COOKIE, HOST};
use http::request::Parts;
use http::{HeaderMap, Method, Response, StatusCode, Uri};
use tokio::time::timeout;

use super::body::{Gathered, Incoming, Pump, SEND_BUFFER, STREAM_WINDOW, Source};
use super::client::{Client, Peer};
use super::deadline::Deadline;
use super::download::Download;
use super::lifecycle::Phase;
use super::outgoing::Original;
use super::upload::Upload;
use super::wire::Wire;
use super::worker::Worker;
use super::{envoy, exchange, hops};
use crate::base::fields::Fields;
use crate::base::head::{BodyLength, RequestHead};
use crate::pipeline::Refusal;

/// The memory that one connection's uploads can take.
const CONNECTION_WINDOW: u32 = 2 << 20;
/// Frames are joined after each dose of bytes. The budget holds several doses of the smallest ones.
const DOSE: u64 = 16 << 10;
const SMALL_FRAME_BUDGET: usize = 4 << 20;
/// The span in which `http2_max_resets` are allowed.
const RESET_SPAN: Duration = Duration::from_secs(10);
/// How long a client with no open stream gets to acknowledge that we are going away.
const FAREWELL: Duration = Duration::from_secs(1);

/// What a connection's streams share.
struct Link {
    worker: Rc<Worker>,
    peer: Peer,
    /// Since when resets have been counted, and how many there were.
    resets: Cell<(Instant, u32)>,
}

struct Stream {
    link: Rc<Link>,
    respond: RefCell<SendResponse<Bytes>>,
    deadline: RefCell<Deadline>,
}

pub async fn serve(worker: &Rc<Worker>, peer: Peer, wire: Wire) {
    let settings = worker.proxy.settings();
    wire.line().dose = Some(DOSE);
    let handshake = Builder::new()
        .max_concurrent_streams(settings.http2_max_streams)
        .max_pending_accept_reset_streams(settings.http2_max_resets as usize)
        .max_header_list_size(settings.max_header_size as u32)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .data_frame_budget(SMALL_FRAME_BUDGET)
        .max_send_buffer_size(SEND_BUFFER)
        .handshake::<_, Bytes>(wire.clone());
    let Ok(Ok(mut connection)) = timeout(settings.header_timeout, handshake).await else { return };
    let link = Rc::new(Link { worker: Rc::clone(worker), peer, resets: Cell::new((Instant::now(), 0)) });
    let mut draining = pin!(worker.proxy.lifecycle.reached(Phase::Draining));
    let (mut idle, mut unread, mut is_leaving, mut is_cut_off) =
        (Deadline::default(), Deadline::default(), false, false);
    loop {
        idle.restart();
        let patience = if is_leaving { FAREWELL } else { settings.idle_timeout };
        let is_not_reading = poll_fn(|cx| {
            let line = wire.line();
            if line.is_blocked { unread.poll_stalled(cx, settings.body_timeout, line.written) } else { Poll::Pending }
        });
        let should_leave = tokio::select! {
            biased;
            () = &mut draining, if !is_leaving => true,
            accepted = connection.accept() => {
                let Some(Ok((request, respond))) = accepted else { return };
                if !is_cut_off && link.resets.get().1 > settings.http2_max_resets {
                    connection.abrupt_shutdown(Reason::ENHANCE_YOUR_CALM);
                    (is_cut_off, is_leaving) = (true, true);
                }
                if !is_cut_off {
                    let (parts, body) = request.into_parts();
                    let body = if body.is_end_stream() { Incoming::Empty } else { Incoming::Gathered(Gathered::start(body)) };
                    let stream = Stream { link: Rc::clone(&link), respond: respond.into(), deadline: RefCell::default() };
                    tokio::task::spawn_local(stream.serve(parts, body));
                }
                false
            }
            () = is_not_reading => return,
            () = poll_fn(|cx| idle.poll_stalled(cx, patience, 0)) => {
                match Rc::strong_count(&link) == 1 && (is_cut_off || !connection.has_streams()) {
                    true if is_leaving => return,
                    is_idle => is_idle,
                }
            }
        };
        if should_leave {
            connection.graceful_shutdown();
            is_leaving = true;
        }
    }
}

impl Stream {
    async fn serve(self, parts: Parts, body: Incoming) {
        let Err(error) = self.exchange(parts, body).await else { return };
        if error.kind() == ErrorKind::ConnectionAborted {
            let (since, count) = self.link.resets.get();
            self.link.resets.set(if since.elapsed() < RESET_SPAN { (since, count + 1) } else { (Instant::now(), 1) });
        }
    }

    async fn exchange(&self, parts: Parts, body: Incoming) -> io::Result<()> {
        // A request that was cancelled before we came to it must cost the upstream nothing.
        if self.poll_gone(&mut Context::from_waker(Waker::noop())).is_ready() {
            return Err(ErrorKind::ConnectionAborted.into());
        }
        let (worker, (head, original)) = (&self.link.worker, receive(parts, body.has_ended()));
        let reply = match check(&head, body.has_ended()) {
            Ok(()) if envoy::is_call(worker, &head) => return Box::pin(self.serve_envoy(head, body)).await,
            Ok(()) => exchange::serve(worker, self, &head, original, &Upload::new(body)).await,
            Err(refusal) => Some(exchange::refuse(worker, &refusal, &head.method)),
        };
        worker.recycle(head.fields);
        self.reply(reply.ok_or(ErrorKind::ConnectionAborted)?).await
    }

    /// The answer is small, so it waits in the connection's buffer if the stream has no room yet.
    async fn serve_envoy(&self, head: RequestHead, body: Incoming) -> io::Result<()> {
        let replied = envoy::serve(&self.link.worker, self, &head, &Upload::new(body)).await;
        self.link.worker.recycle(head.fields);
        let envoy::Replied { head, message } = replied.ok_or(ErrorKind::ConnectionAborted)?;
        let sent = self.respond.borrow_mut().send_response(head, message.is_none()).and_then(|mut stream| {
            let Some((message, trailers)) = message else { return Ok(()) };
            stream.send_data(message, false)?;
            stream.send_trailers(trailers)
        });
        sent.map_err(|_| ErrorKind::ConnectionAborted.into())
    }

    async fn reply(&self, reply: Response<Download>) -> io::Result<()> {
        let (head, body) = reply.into_parts();
        let stream = self.respond.borrow_mut().send_response(Response::from_parts(head, ()), body.has_ended());
        let stream = stream.map_err(|_| ErrorKind::ConnectionAborted)?;
        let settings = self.link.worker.proxy.settings();
        let (body_timeout, stream_timeout) = match &body {
            _ if body.has_ended() => return Ok(()),
            Download::Streaming(streaming) => (streaming.body_timeout, streaming.stream_timeout),
            Download::Whole(_) => (settings.body_timeout, settings.body_timeout),
        };
        let (mut pump, mut deadline) = (Pump::new(body, stream), self.deadline.take());
        deadline.restart();
        let sent = poll_fn(|cx| {
            let sent = pump.poll(cx);
            // What the client sends keeps a silent stream alive, but not one whose reply it does not take.
            let (limit, progress) = match &pump.source {
                _ if sent.is_ready() => return sent,
                Download::Streaming(own) if pump.held.is_empty() => {
                    (stream_timeout, pump.sent + own.upload.progress().read)
                }
                _ => (body_timeout, pump.sent),
            };
            deadline.poll_stalled(cx, limit, progress).map(|()| Err(ErrorKind::TimedOut.into()))
        });
        sent.await.inspect_err(|error| {
            let upstreams = error.get_ref().and_then(|cause| cause.downcast_ref::<h2::Error>());
            let reason = upstreams.filter(|cause| cause.is_reset()).and_then(h2::Error::reason);
            pump.stream
                .send_reset(reason.filter(|reason| *reason != Reason::NO_ERROR).unwrap_or(Reason::INTERNAL_ERROR));
        })
    }
}

fn receive(parts: Parts, has_ended: bool) -> (RequestHead, Original) {
    let mut fields = parts.headers;
    // A `host` that agrees is the same field. One that does not makes two, which is refused.
    if let Some(authority) =
        parts.uri.authority().filter(|own| fields.get(HOST).is_none_or(|host| host != own.as_str()))
    {
        fields.add(HOST, authority.as_str());
    }
    // HTTP/2 may split them, but HTTP/1.1 requires one field.
    if fields.all(COOKIE).nth(1).is_some()
        && let Ok(joined) = fields.all(COOKIE).collect::<Vec<_>>().join(&b"; "[..]).try_into()
    {
        fields.insert(COOKIE, joined);
    }
    let expects_length =
        fields.contains_key(CONTENT_LENGTH) || matches!(parts.method, Method::POST | Method::PUT | Method::PATCH);
    let body = match has_ended {
        true if expects_length => BodyLength::Known(0),
        true => BodyLength::Absent,
        false => hops::length_in_http2(&fields).map_or(BodyLength::Streamed, BodyLength::Known),
    };
    let target = parts.uri.into_parts().path_and_query;
    let text = target.as_ref().map_or("", |target| target.as_str()).to_owned();
    let original = Original {
        uri: target.map(Uri::from).unwrap_or_default(),
        version: parts.version,
        extensions: Default::default(),
    };
    (RequestHead { method: parts.method, target: text, fields, body }, original)
}

fn check(head: &RequestHead, has_ended: bool) -> Result<(), Refusal> {
    let mut lengths = head.fields.all(CONTENT_LENGTH);
    let is_false = lengths.next().is_some_and(|length| has_ended && length.iter().any(|digit| *digit != b'0'));
    if is_false || lengths.next().is_some() { Err(hops::AMBIGUOUS_FRAMING) } else { hops::check_request(head) }
}

impl Client for Stream {
    fn peer(&self) -> &Peer {
        &self.link.peer
    }

    fn deadline(&self) -> &RefCell<Deadline> {
        &self.deadline
    }

    fn inform(&self, status: StatusCode, fields: HeaderMap) {
        let mut interim = Response::new(());
        (*interim.status_mut(), *interim.headers_mut()) = (status, fields);
        let _ = self.respond.borrow_mut().send_informational(interim);
    }

    fn poll_gone(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.respond.borrow_mut().poll_reset(cx).map(drop)
    }
}
