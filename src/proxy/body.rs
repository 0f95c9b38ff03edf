//! A body as it comes in and as it goes out, in either version of HTTP.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Bytes, BytesMut};
use h2::{FlowControl, RecvStream, SendStream};
use http::HeaderMap;
use hyper::body::{Body, Frame};
use tokio_util::task::AbortOnDropHandle;

use super::wire::Wire;

/// What the other end of an HTTP/2 stream may send before we have passed it on.
pub const STREAM_WINDOW: u32 = 256 << 10;
pub const SEND_BUFFER: usize = 64 << 10;

/// Data, or trailers, which are last. `None` is the end.
pub type Next = Option<io::Result<Frame<Bytes>>>;

/// A body that is polled by one task and needs no pinning.
pub trait Source {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Next>;

    /// Whether it is already known that nothing more will come.
    fn has_ended(&self) -> bool;
}

#[derive(Default)]
pub enum Incoming {
    #[default]
    Empty,
    Http1(hyper::body::Incoming),
    Http2(RecvStream),
    Gathered(Box<Gathered>),
}

impl Source for Incoming {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        match self {
            Self::Empty => Poll::Ready(None),
            Self::Http1(body) => Pin::new(body).poll_frame(cx).map_err(from_hyper),
            Self::Http2(stream) => {
                let next = ready!(poll_stream(stream, cx));
                if let Some(data) = next.iter().flatten().find_map(Frame::data_ref) {
                    let _ = stream.flow_control().release_capacity(data.len());
                }
                Poll::Ready(next)
            }
            Self::Gathered(gathered) => gathered.poll_next(cx),
        }
    }

    fn has_ended(&self) -> bool {
        match self {
            Self::Empty => true,
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2(stream) => stream.is_end_stream(),
            Self::Gathered(gathered) => {
                let inbox = gathered.inbox.borrow();
                inbox.data.is_empty() && matches!(inbox.last, Some(None))
            }
        }
    }
}

/// With the kind and words of its deepest cause, since hyper's own say little.
pub fn from_hyper(error: hyper::Error) -> io::Error {
    let cause = std::error::Error::source(&error).and_then(|cause| cause.downcast_ref::<io::Error>());
    match cause {
        Some(cause) => io::Error::new(cause.kind(), cause.to_string()),
        None if error.is_parse() => io::Error::new(ErrorKind::InvalidData, error),
        None => io::Error::new(ErrorKind::UnexpectedEof, error),
    }
}

fn poll_stream(stream: &mut RecvStream, cx: &mut Context<'_>) -> Poll<Next> {
    let frame = match ready!(stream.poll_data(cx)) {
        Some(data) => Some(data.map(Frame::data)),
        None => ready!(stream.poll_trailers(cx)).transpose().map(|trailers| trailers.map(Frame::trailers)),
    };
    Poll::Ready(frame.map(|frame| frame.map_err(io::Error::other)))
}

/// An HTTP/2 body whose frames are joined as they come, since a window full of tiny ones would take far more memory.
pub struct Gathered {
    inbox: Rc<RefCell<Inbox>>,
    window: FlowControl,
    _gathering: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Inbox {
    data: BytesMut,
    /// What follows the data, once that is known.
    last: Option<Next>,
    reader: Option<Waker>,
}

impl Gathered {
    pub fn start(mut stream: RecvStream) -> Box<Self> {
        let (inbox, window) = (Rc::<RefCell<Inbox>>::default(), stream.flow_control().clone());
        let filled = Rc::clone(&inbox);
        let gathering = tokio::task::spawn_local(poll_fn(move |cx| {
            let mut inbox = filled.borrow_mut();
            while inbox.last.is_none() {
                match ready!(poll_stream(&mut stream, cx)) {
                    Some(Ok(frame)) if frame.is_data() => inbox.data.extend(frame.into_data()),
                    last => inbox.last = Some(last),
                }
                inbox.reader.take().into_iter().for_each(Waker::wake);
            }
            Poll::Ready(())
        }));
        Box::new(Self { inbox, window, _gathering: AbortOnDropHandle::new(gathering) })
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        let mut inbox = self.inbox.borrow_mut();
        if !inbox.data.is_empty() {
            let _ = self.window.release_capacity(inbox.data.len());
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut inbox.data).freeze()))));
        }
        inbox.reader = Some(cx.waker().clone());
        inbox.last.as_mut().map_or(Poll::Pending, |last| Poll::Ready(last.take()))
    }
}

/// A body for hyper to write. It is framed as the head's `Content-Length` says, and else in chunks.
pub struct ForHyper<S> {
    pub source: S,
    /// Set if it goes in chunks, and so can carry trailers.
    chunked_on: Option<Wire>,
    failure: Option<io::Error>,
}

impl<S> ForHyper<S> {
    pub fn new(source: S, chunked_on: Option<Wire>) -> Self {
        Self { source, chunked_on, failure: None }
    }

    fn end_with(&self, trailers: Option<HeaderMap>) {
        if let Some(wire) = &self.chunked_on {
            wire.line().retouch.trailers = trailers.map(Box::new);
        }
    }
}

impl<S: Source + Unpin> Body for ForHyper<S> {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Next> {
        if let Some(failure) = self.failure.take() {
            return Poll::Ready(Some(Err(failure)));
        }
        match ready!(self.source.poll_next(cx)) {
            Some(Ok(frame)) if frame.is_trailers() => {
                self.end_with(frame.into_trailers().ok());
                Poll::Ready(None)
            }
            // hyper gives up at once, so let it first flush what there was.
            Some(Err(failure)) => {
                self.failure = Some(failure);
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            next => Poll::Ready(next),
        }
    }
}

/// Moves a body onto an HTTP/2 stream, holding no more than one piece of it.
pub struct Pump<S> {
    pub source: S,
    pub stream: SendStream<Bytes>,
    /// Not empty while the other end gives no room.
    pub held: Bytes,
    pub sent: u64,
}

impl<S: Source> Pump<S> {
    pub fn new(source: S, stream: SendStream<Bytes>) -> Self {
        Self { source, stream, held: Bytes::new(), sent: 0 }
    }

    /// If the other end has reset the stream, the error is `ConnectionAborted`.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        fn aborted<E>(_: E) -> io::Error {
            ErrorKind::ConnectionAborted.into()
        }
        loop {
            if self.held.is_empty() {
                let Poll::Ready(next) = self.source.poll_next(cx) else {
                    return self.stream.poll_reset(cx).map(aborted).map(Err);
                };
                match next.transpose()?.map(Frame::into_data) {
                    Some(Ok(data)) => self.held = data,
                    Some(Err(frame)) => {
                        let trailers = frame.into_trailers().unwrap_or_default();
                        return Poll::Ready(self.stream.send_trailers(trailers).map_err(aborted));
                    }
                    None => return Poll::Ready(self.stream.send_data(Bytes::new(), true).map_err(aborted)),
                }
                continue;
            }
            self.stream.reserve_capacity(self.held.len());
            while self.stream.capacity() == 0 {
                ready!(self.stream.poll_capacity(cx)).ok_or_else(|| aborted(()))?.map_err(aborted)?;
            }
            let part = self.held.split_to(self.stream.capacity().min(self.held.len()));
            let is_last = self.held.is_empty() && self.source.has_ended();
            self.sent += part.len() as u64;
            self.stream.send_data(part, is_last).map_err(aborted)?;
            if is_last {
                return Poll::Ready(Ok(()));
            }
        }
    }
}
