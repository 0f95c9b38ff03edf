//! A client's HTTP/2 connection: a task for each stream.

use std::cell::Cell;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use tokio::time::{sleep, timeout};

use super::stream::{self, Bodies};
use super::{CONNECTION_WINDOW, SEND_BUFFER, STREAM_WINDOW};
use crate::message::{BodyLength, Fields, Known, RequestHead, ResponseHead};
use crate::pipeline::Refusal;
use crate::proxy::Phase;
use crate::proxy::deadline::Deadline;
use crate::proxy::exchange;
use crate::proxy::hops::{self, AMBIGUOUS_FRAMING, Peer};
use crate::proxy::leg::{ClientLeg, Leg, Piece};
use crate::proxy::socket::Socket;
use crate::proxy::worker::Worker;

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

pub async fn serve(worker: &Rc<Worker>, peer: Peer, socket: Socket) {
    let settings = worker.proxy.settings();
    let handshake = Builder::new()
        .max_concurrent_streams(settings.http2_max_streams)
        .max_pending_accept_reset_streams(settings.http2_max_resets as usize)
        .max_header_list_size(settings.max_header_size as u32)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buffer_size(SEND_BUFFER)
        .handshake::<_, Bytes>(socket);
    let Ok(Ok(mut connection)) = timeout(settings.header_timeout, handshake).await else { return };
    let link = Rc::new(Link { worker: Rc::clone(worker), peer, resets: Cell::new((Instant::now(), 0)) });
    let mut draining = pin!(worker.proxy.lifecycle.reached(Phase::Draining));
    let (mut idle, mut is_leaving, mut is_cut_off) = (pin!(sleep(settings.idle_timeout)), false, false);
    loop {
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
                    tokio::task::spawn_local(serve_stream(Rc::clone(&link), request, respond));
                }
                false
            }
            () = &mut idle => match Rc::strong_count(&link) == 1 && (is_cut_off || !connection.has_streams()) {
                true if is_leaving => return,
                is_idle => is_idle,
            },
        };
        if should_leave {
            connection.graceful_shutdown();
            is_leaving = true;
        }
        idle.as_mut().reset(tokio::time::Instant::now() + if is_leaving { FAREWELL } else { settings.idle_timeout });
    }
}

async fn serve_stream(link: Rc<Link>, request: Request<RecvStream>, respond: SendResponse<Bytes>) {
    let (parts, incoming) = request.into_parts();
    let head = request_head(&parts, incoming.is_end_stream());
    let mut stream = Http2Client { respond, bodies: Bodies::default() };
    stream.bodies.incoming = Some(incoming);
    // A request that was cancelled before we came to it must cost the upstream nothing.
    let was_reset = std::future::poll_fn(|cx| Poll::Ready(stream.poll_gone(cx).is_ready())).await;
    let outcome = match head {
        _ if was_reset => Err(io::ErrorKind::ConnectionAborted.into()),
        Ok(head) => exchange::serve(&link.worker, &link.peer, &head, &mut stream, &mut Deadline::new()).await,
        Err(refusal) => {
            Box::pin(exchange::refuse(&link.worker, &refusal, &parts.method, &mut stream, &mut Deadline::new())).await
        }
    };
    let Err(error) = outcome else { return };
    if error.kind() == io::ErrorKind::ConnectionAborted {
        let (since, count) = link.resets.get();
        link.resets.set(if since.elapsed() < RESET_SPAN { (since, count + 1) } else { (Instant::now(), 1) });
    }
    let upstreams_reason =
        error.get_ref().and_then(|cause| cause.downcast_ref::<h2::Error>()).filter(|cause| cause.is_reset());
    stream.respond.send_reset(
        upstreams_reason
            .and_then(h2::Error::reason)
            .filter(|reason| *reason != Reason::NO_ERROR)
            .unwrap_or(Reason::INTERNAL_ERROR),
    );
}

fn request_head(parts: &Parts, has_ended: bool) -> Result<RequestHead, Refusal> {
    let target = parts.uri.path_and_query().map_or("", |target| target.as_str()).to_owned();
    let mut head = RequestHead { method: parts.method.clone(), target, ..RequestHead::default() };
    // A `host` that agrees is the same field. One that does not makes two, which is refused below.
    let authority = parts
        .uri
        .authority()
        .filter(|authority| parts.headers.get("host").is_none_or(|host| host != authority.as_str()));
    authority.inspect(|authority| head.fields.push("Host", authority.as_str()));
    stream::copy_fields(&parts.headers, &mut head.fields);
    let expects_length =
        head.fields.has(Known::ContentLength) || matches!(head.method, Method::POST | Method::PUT | Method::PATCH);
    head.body = match stream::body_length(&head.fields).map_err(|_| AMBIGUOUS_FRAMING)? {
        _ if has_ended && hops::content_length(&head.fields).is_ok_and(|length| length > Some(0)) => {
            return Err(AMBIGUOUS_FRAMING);
        }
        _ if has_ended && expects_length => BodyLength::Known(0),
        _ if has_ended => BodyLength::Absent,
        length => length,
    };
    hops::check_request(&head).map(|()| head)
}

struct Http2Client {
    respond: SendResponse<Bytes>,
    bodies: Bodies,
}

impl Leg for Http2Client {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Piece>> {
        self.bodies.poll_piece(cx)
    }

    fn queue(&mut self, piece: Piece) -> io::Result<()> {
        self.bodies.queue(piece)
    }

    fn is_backed_up(&self) -> bool {
        self.bodies.is_backed_up()
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.bodies.poll_flush(cx)
    }
}

impl ClientLeg for Http2Client {
    const IS_HTTP2: bool = true;

    fn queue_head(&mut self, head: &ResponseHead, added: &Fields, length: BodyLength) -> io::Result<()> {
        let mut response = Response::new(());
        *response.status_mut() = StatusCode::from_u16(head.status).map_err(io::Error::other)?;
        for field in hops::passing_beside(&head.fields, added, length).chain(added.iter()) {
            stream::append(response.headers_mut(), field.name(), field.value());
        }
        if head.status < 200 {
            return self.respond.send_informational(response).map_err(io::Error::other);
        }
        self.bodies.has_ended = length.is_empty();
        self.bodies.outgoing = Some(self.respond.send_response(response, length.is_empty()).map_err(io::Error::other)?);
        Ok(())
    }

    fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.bodies.outgoing {
            Some(outgoing) => outgoing.poll_reset(cx).map(drop),
            None => self.respond.poll_reset(cx).map(drop),
        }
    }
}
