//! HTTP/2 connections to the upstream, and the streams on them.
//!
//! A connection serves one client at a time. Its streams share windows and limits, and the upstream may close it for
//! what any of them does, so clients that shared it could stall or cut each other.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use http::{HeaderMap, Request, Response, StatusCode};

use super::shelf::{self, Age, Home};
use crate::proxy::body::{Incoming, Pump, SEND_BUFFER, STREAM_WINDOW, Source};
use crate::proxy::socket::Socket;
use crate::proxy::upload::Sending;

/// With the connection's window as large as all of these streams' windows, one slow reader cannot hold up the rest.
const MAX_STREAMS: u32 = 100;

#[derive(Clone)]
pub struct Connection {
    sender: SendRequest<Bytes>,
    pub age: Age,
}

/// A connection while one client has streams on it. Each holds an `Rc` to this.
pub struct Lease {
    pub connection: Connection,
    pub home: Home<Connection>,
    /// The upstream may hold streams that were cut against the connection, so then nobody else gets it.
    unfinished: Cell<usize>,
}

pub struct Stream {
    lease: Rc<Lease>,
    pub is_reused: bool,
    pub was_sent: bool,
    /// Until the whole request has gone.
    pub upload: Option<Box<Pump<Sending>>>,
}

impl Connection {
    pub async fn open(socket: Socket, max_head_bytes: usize) -> io::Result<Self> {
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
        Ok(Self { sender, age: Age::new() })
    }

    pub fn is_open(&self) -> bool {
        !matches!(self.sender.clone().poll_ready(&mut Context::from_waker(Waker::noop())), Poll::Ready(Err(_)))
    }

    pub fn lease(self, home: Home<Self>) -> Rc<Lease> {
        Rc::new(Lease { connection: self, home, unfinished: Cell::new(0) })
    }
}

impl Lease {
    pub fn has_room(self: &Rc<Self>) -> bool {
        let most = self.connection.sender.current_max_send_streams().min(MAX_STREAMS as usize);
        Rc::strong_count(self) <= most && self.connection.is_open()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.unfinished.get() == 0 {
            self.connection.age.idle_since = Some(Instant::now());
            shelf::put_back(&self.home, self.connection.clone());
        }
    }
}

impl Stream {
    pub fn new(lease: Rc<Lease>, is_reused: bool) -> Self {
        lease.unfinished.update(|streams| streams + 1);
        Self { lease, is_reused, was_sent: false, upload: None }
    }

    pub async fn send(
        &mut self,
        request: Request<Sending>,
        inform: &dyn Fn(StatusCode, HeaderMap),
    ) -> io::Result<Response<Incoming>> {
        let (head, body) = request.into_parts();
        let sent = self.lease.connection.sender.clone().send_request(Request::from_parts(head, ()), body.has_ended());
        let (mut reply, stream) = sent.map_err(io::Error::other)?;
        self.was_sent = true;
        self.upload = (!body.has_ended()).then(|| Box::new(Pump::new(body, stream)));
        let reply = poll_fn(|cx| {
            // If it is the upstream that stops taking the body, its reply may say why.
            self.upload.take_if(|upload| upload.poll(cx).is_ready());
            while let Poll::Ready(Some(Ok(interim))) = reply.poll_informational(cx) {
                if interim.status() != StatusCode::SWITCHING_PROTOCOLS {
                    inform(interim.status(), interim.into_parts().0.headers);
                }
            }
            Pin::new(&mut reply).poll(cx)
        });
        Ok(reply.await.map_err(io::Error::other)?.map(Incoming::Http2))
    }

    /// The rest of the upload, for a task of its own. It keeps the connection from other clients while it lasts.
    pub fn take_upload(&mut self) -> Option<impl Future<Output = ()> + use<>> {
        let (mut upload, lease) = (self.upload.take()?, Rc::clone(&self.lease));
        Some(async move {
            if poll_fn(|cx| upload.poll(cx)).await.is_err() {
                upload.stream.send_reset(h2::Reason::CANCEL);
            }
            drop(lease);
        })
    }

    pub fn finish(self) {
        self.lease.unfinished.update(|streams| streams - 1);
    }
}
