//! HTTP/2 connections to the upstream, and the streams on them.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Instant;

use bytes::Bytes;
use h2::Reason;
use h2::client::{Builder, ResponseFuture, SendRequest};
use http::{HeaderMap, Method, Request, Uri};

use super::stream::{self, Bodies};
use super::{SEND_BUFFER, STREAM_WINDOW};
use crate::message::{BodyLength, Field, Known, ResponseHead};
use crate::proxy::hops::{self, Outgoing};
use crate::proxy::socket::Socket;

/// With the connection's window as large as all of these streams' windows, one slow reader cannot hold up the rest.
const MAX_STREAMS: u32 = 100;

/// Each stream holds an `Rc` to it, so the count says how busy it is.
pub struct Http2Connection {
    sender: SendRequest<Bytes>,
    pub opened: Instant,
    pub last_used: Cell<Instant>,
}

impl Http2Connection {
    pub async fn open(socket: Socket, max_head_bytes: usize) -> io::Result<Rc<Self>> {
        let handshake = Builder::new()
            .enable_push(false)
            .initial_max_send_streams(MAX_STREAMS as usize)
            .max_header_list_size(max_head_bytes as u32)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS)
            .max_send_buffer_size(SEND_BUFFER)
            .handshake(socket);
        let (sender, connection) = handshake.await.map_err(io::Error::other)?;
        tokio::task::spawn_local(connection);
        Ok(Rc::new(Self { sender, opened: Instant::now(), last_used: Cell::new(Instant::now()) }))
    }

    pub fn is_open(&self) -> bool {
        !matches!(self.sender.clone().poll_ready(&mut Context::from_waker(Waker::noop())), Poll::Ready(Err(_)))
    }

    /// Not counting the pool's own reference.
    pub fn streams(self: &Rc<Self>) -> usize {
        Rc::strong_count(self) - 1
    }

    pub fn has_room(self: &Rc<Self>) -> bool {
        self.streams() < self.sender.current_max_send_streams().min(MAX_STREAMS as usize)
    }
}

pub struct Http2Upstream {
    connection: Rc<Http2Connection>,
    is_reused: bool,
    response: Option<ResponseFuture>,
    pub bodies: Bodies,
}

impl Http2Upstream {
    pub fn new(connection: Rc<Http2Connection>, is_reused: bool) -> Box<Self> {
        connection.last_used.set(Instant::now());
        Box::new(Self { connection, is_reused, response: None, bodies: Bodies::default() })
    }

    /// Fails with `InvalidInput` for a target that HTTP/2 cannot carry.
    pub fn queue_head(&mut self, outgoing: &Outgoing<'_>, scheme: &str, own_authority: &str) -> io::Result<()> {
        let head = outgoing.head;
        let authority = if head.authority().is_empty() { own_authority } else { head.authority() };
        let uri = Uri::builder().scheme(scheme).authority(authority).path_and_query(head.path_and_query()).build();
        let mut request = Request::new(());
        *request.uri_mut() = uri.map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error))?;
        *request.method_mut() = head.method.clone();
        let passed = |map: &mut HeaderMap, field: Field<'_>| {
            if field.known != Known::Host {
                stream::append(map, field.name(), field.value());
            }
        };
        outgoing.write_fields(request.headers_mut(), passed, |map, name, value| {
            stream::append(map, name.as_bytes(), &value.concat());
        });
        let (response, body) =
            self.connection.sender.clone().send_request(request, head.body.is_empty()).map_err(io::Error::other)?;
        (self.response, self.bodies.outgoing, self.bodies.has_ended) =
            (Some(response), Some(body), head.body.is_empty());
        Ok(())
    }

    /// The next head, which may be an interim one.
    pub fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        reply: &mut ResponseHead,
        method: &Method,
    ) -> Poll<io::Result<BodyLength>> {
        let response = self.response.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        let (parts, incoming) = match response.poll_informational(cx) {
            Poll::Ready(Some(Ok(interim))) => (interim.into_parts().0, None),
            _ => ready!(Pin::new(response).poll(cx)).map_err(io::Error::other)?.map(Some).into_parts(),
        };
        reply.reset(parts.status.as_u16());
        stream::copy_fields(&parts.headers, &mut reply.fields);
        let has_ended = incoming.as_ref().is_none_or(h2::RecvStream::is_end_stream);
        let length = match stream::body_length(&reply.fields) {
            _ if reply.status == 101 => return Poll::Ready(Err(io::Error::other("it switched protocols in HTTP/2"))),
            _ if hops::reply_has_no_body(method, reply.status) => BodyLength::Absent,
            Ok(BodyLength::Streamed) if has_ended => BodyLength::Known(0),
            length => length.map_err(|_| io::Error::other("its reply has an ambiguous length"))?,
        };
        self.bodies.incoming = incoming.filter(|_| length != BodyLength::Absent);
        Poll::Ready(Ok(length))
    }

    pub fn may_resend(&self, error: &io::Error, method: &Method) -> bool {
        let cause = error.get_ref().and_then(|cause| cause.downcast_ref::<h2::Error>());
        // Either of these is the upstream's word that it did nothing with the request.
        let was_ignored = |cause: &h2::Error| {
            cause.is_remote() && (cause.is_go_away() || cause.reason() == Some(Reason::REFUSED_STREAM))
        };
        self.response.is_none()
            || cause
                .is_some_and(|cause| was_ignored(cause) || (self.is_reused && cause.is_io() && method.is_idempotent()))
    }
}
