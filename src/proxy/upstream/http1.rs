//! An HTTP/1.1 connection to the upstream. It has no task of its own: whoever has borrowed it drives it.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use futures_util::FutureExt;
use http::header::TRANSFER_ENCODING;
use http::{HeaderMap, Request, Response, StatusCode};
use hyper::client::conn::http1::{self, Builder, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::task::coop::unconstrained;

use super::shelf::{self, Age, Home};
use crate::base::head::MAX_FIELDS;
use crate::proxy::body::{ForHyper, Incoming, from_hyper};
use crate::proxy::socket::Socket;
use crate::proxy::upload::Sending;
use crate::proxy::wire::Wire;

const MAX_WAITING_INTERIM_REPLIES: usize = 64;

pub struct Connection {
    sender: SendRequest<ForHyper<Sending>>,
    /// `None` once hyper is done with the connection.
    driver: Option<http1::Connection<TokioIo<Wire>, ForHyper<Sending>>>,
    pub wire: Wire,
    interim: Arc<Mutex<Vec<(StatusCode, HeaderMap)>>>,
    /// The bytes that had been read and written when the latest request began.
    before: (u64, u64),
    pub has_switched: bool,
    pub age: Age,
    home: Home<Box<Self>>,
}

impl Connection {
    pub async fn open(socket: Socket, max_head_bytes: usize, home: Home<Box<Self>>) -> io::Result<Box<Self>> {
        let wire = Wire::new(socket);
        wire.line().reads_on_after_write_error = true;
        let handshake = Builder::new()
            .preserve_header_case(true)
            .title_case_headers(true)
            // RFC 9112 has a proxy remove such spaces from a response, which writing the field afresh does.
            .allow_spaces_after_header_name_in_responses(true)
            .max_headers(MAX_FIELDS)
            .max_header_size(max_head_bytes)
            .max_buf_size(max_head_bytes.max(64 << 10))
            .handshake(TokioIo::new(wire.clone()));
        let (sender, driver) = handshake.await.map_err(from_hyper)?;
        let (driver, interim, age) = (Some(driver), Arc::default(), Age::new());
        Ok(Box::new(Self { sender, driver, wire, interim, before: (0, 0), has_switched: false, age, home }))
    }

    pub async fn send(
        &mut self,
        request: Request<Sending>,
        inform: &dyn Fn(StatusCode, HeaderMap),
    ) -> io::Result<Response<Incoming>> {
        let chunked_on = request.headers().contains_key(TRANSFER_ENCODING).then(|| self.wire.clone());
        let mut request = request.map(|body| ForHyper::new(body, chunked_on));
        let interim = Arc::clone(&self.interim);
        hyper::ext::on_informational(&mut request, move |reply| {
            let mut waiting = interim.lock();
            if waiting.len() < MAX_WAITING_INTERIM_REPLIES {
                waiting.push((reply.status(), reply.headers().clone()));
            }
        });
        self.before = self.traffic();
        let mut reply = pin!(unconstrained(self.sender.send_request(request)));
        let reply = poll_fn(|cx| {
            self.drive(cx);
            std::mem::take(&mut *self.interim.lock()).into_iter().for_each(|(status, fields)| inform(status, fields));
            // Only driving can bring the reply, so it need wake nobody.
            reply.as_mut().now_or_never().map_or(Poll::Pending, Poll::Ready)
        });
        let reply = reply.await.map_err(from_hyper)?;
        self.has_switched = reply.status() == StatusCode::SWITCHING_PROTOCOLS;
        Ok(reply.map(Incoming::Http1))
    }

    /// Errors reach the reply or its body.
    pub fn drive(&mut self, cx: &mut Context<'_>) {
        if let Some(driver) = self.driver.take_if(|driver| driver.poll_without_shutdown(cx).is_ready()) {
            self.wire.take_back(&driver.into_parts().read_buf);
        }
    }

    /// Ready when the request and the reply are both over, or the connection is.
    pub fn poll_idle(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.drive(cx);
        if self.driver.is_none() || self.sender.is_ready() { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Whether it has neither closed nor spoken out of turn. That takes no system call unless it has.
    pub fn is_quiet(&mut self) -> bool {
        self.poll_idle(&mut Context::from_waker(Waker::noop())).is_ready() && self.driver.is_some()
    }

    /// Whether anything has been read, and whether anything has been written, since the latest request began.
    pub fn has_read_and_written(&self) -> (bool, bool) {
        let (read, written) = self.traffic();
        (read > self.before.0, written > self.before.1)
    }

    pub fn give_back(mut self: Box<Self>) {
        if self.driver.is_some() {
            self.age.idle_since = Some(Instant::now());
            shelf::put_back(&self.home.clone(), self);
        }
    }

    fn traffic(&self) -> (u64, u64) {
        let line = self.wire.line();
        (line.read, line.written)
    }
}
