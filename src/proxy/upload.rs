//! A request's body: streamed, unless the pipeline asks to see it first, and kept for a second try while it is small.

use std::cell::{RefCell, RefMut};
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use hyper::body::Frame;

use super::body::{Incoming, Next, Source};

pub const MAX_RESENT: usize = 64 << 10;

/// Most requests have no body, and then this is empty. Clones share one body.
#[derive(Clone, Default)]
pub struct Upload(Option<Rc<RefCell<State>>>);

#[derive(Default)]
struct State {
    source: Incoming,
    /// All that has been read, unless there was more than `keeps`.
    kept: BytesMut,
    keeps: usize,
    is_rewritten: bool,
    trailers: Option<HeaderMap>,
    screen: Option<Screen>,
    progress: Progress,
    /// Set while a [`Sending`] reads it, with whoever waits for that to end.
    lent: Option<Waker>,
}

/// Takes out the trailers that may not pass.
pub type Screen = Box<dyn Fn(HeaderMap) -> HeaderMap>;

#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub read: u64,
    pub waits_for_client: bool,
    pub end: Option<End>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Whole,
    Malformed,
    Cut,
}

impl Upload {
    pub fn new(source: Incoming) -> Self {
        let state = |source| Rc::new(RefCell::new(State { source, keeps: MAX_RESENT, ..State::default() }));
        Self((!source.has_ended()).then(|| state(source)))
    }

    pub fn progress(&self) -> Progress {
        let absent = Progress { end: Some(End::Whole), ..Progress::default() };
        self.0.as_ref().map_or(absent, |state| state.borrow().progress)
    }

    /// Reads until the end, or until it holds more than `limit`. Gives the body if that is whole.
    pub fn poll_whole(&self, cx: &mut Context<'_>, limit: usize) -> Poll<Option<Bytes>> {
        let Some(mut state) = self.state() else {
            return Poll::Ready(Some(Bytes::new()));
        };
        while state.progress.end.is_none() && state.kept.len() <= limit {
            state.keeps = usize::MAX;
            let read = state.poll_read(cx);
            state.keeps = state.kept.len().max(MAX_RESENT);
            ready!(read);
        }
        let is_whole = state.progress.end == Some(End::Whole) && state.kept.len() <= limit;
        Poll::Ready(is_whole.then(|| Bytes::copy_from_slice(&state.kept)))
    }

    /// Puts what `change` gives in the place of a body that is whole and in hand.
    pub fn rewrite(&self, change: impl FnOnce(&[u8]) -> Option<Vec<u8>>) {
        let is_whole = self.is_in_hand() && self.progress().end == Some(End::Whole);
        if let Some(mut state) = self.state().filter(|_| is_whole)
            && let Some(new) = change(&state.kept)
        {
            (state.progress.read, state.kept, state.is_rewritten) = (new.len() as u64, new[..].into(), true);
        }
    }

    pub fn rewritten_length(&self) -> Option<u64> {
        self.state().filter(|state| state.is_rewritten).map(|state| state.progress.read)
    }

    pub fn screen_trailers(&self, screen: impl FnOnce() -> Screen) {
        if let Some(state) = &self.0 {
            state.borrow_mut().screen = Some(screen());
        }
    }

    /// Whether all that has been read of it is still kept, so that it can be sent from its start.
    pub fn is_in_hand(&self) -> bool {
        self.state().is_none_or(|state| state.kept.len() as u64 == state.progress.read)
    }

    pub fn sending(&self) -> Sending {
        let Some(mut state) = self.state() else { return Sending::default() };
        state.lent = Some(Waker::noop().clone());
        Sending { upload: self.clone(), start: Bytes::copy_from_slice(&state.kept), has_ended: false }
    }

    /// Frees what was kept for a second try.
    pub fn forget(&self) {
        if let Some(mut state) = self.state() {
            (state.kept, state.keeps) = (BytesMut::new(), 0);
        }
    }

    pub fn is_being_sent(&self) -> bool {
        self.0.as_ref().is_some_and(|state| state.borrow().lent.is_some())
    }

    /// Ready once the upstream is no longer being sent it.
    pub fn poll_released(&self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(mut state) = self.state() else { return Poll::Ready(()) };
        let Some(waiting) = &mut state.lent else { return Poll::Ready(()) };
        waiting.clone_from(cx.waker());
        Poll::Pending
    }

    /// Throws away what has come of the rest.
    pub fn skip(&self, cx: &mut Context<'_>) {
        if let Some(mut state) = self.state() {
            while state.progress.end.is_none() && state.poll_read(cx).is_ready() {}
        }
    }

    fn state(&self) -> Option<RefMut<'_, State>> {
        self.0.as_ref().map(|state| state.borrow_mut())
    }
}

impl State {
    /// The next data, which is empty at the end.
    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Bytes> {
        let next = self.source.poll_next(cx);
        self.progress.waits_for_client = next.is_pending();
        self.progress.end = Some(match ready!(next).map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(data))) => return Poll::Ready(self.keep(data)),
            Some(Ok(Err(trailers))) => {
                self.trailers = trailers.into_trailers().ok();
                End::Whole
            }
            None => End::Whole,
            Some(Err(error)) if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::InvalidInput) => {
                End::Malformed
            }
            Some(Err(_)) => End::Cut,
        });
        Poll::Ready(Bytes::new())
    }

    fn keep(&mut self, data: Bytes) -> Bytes {
        self.progress.read += data.len() as u64;
        self.progress.end = self.source.has_ended().then_some(End::Whole);
        if self.progress.read <= self.keeps as u64 {
            self.kept.extend_from_slice(&data);
        }
        data
    }
}

/// An upload on its way to one upstream.
#[derive(Default)]
pub struct Sending {
    upload: Upload,
    /// What had been read before this try.
    start: Bytes,
    has_ended: bool,
}

impl Source for Sending {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        let Some(state) = self.upload.0.as_ref().filter(|_| !self.has_ended) else { return Poll::Ready(None) };
        let (mut state, mut data) = (state.borrow_mut(), std::mem::take(&mut self.start));
        while data.is_empty() && state.progress.end.is_none() {
            data = ready!(state.poll_read(cx));
        }
        if !data.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        if state.progress.end != Some(End::Whole) {
            return Poll::Ready(Some(Err(io::Error::other("the request's body was cut short"))));
        }
        self.has_ended = true;
        let trailers = state.trailers.clone().zip(state.screen.as_ref()).map(|(trailers, screen)| screen(trailers));
        Poll::Ready(trailers.map(|trailers| Ok(Frame::trailers(trailers))))
    }

    fn has_ended(&self) -> bool {
        let is_drained = |state: &State| state.progress.end == Some(End::Whole) && state.trailers.is_none();
        self.start.is_empty() && self.upload.0.as_ref().is_none_or(|state| is_drained(&state.borrow()))
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        if let Some(waiting) = self.upload.0.as_ref().and_then(|state| state.borrow_mut().lent.take()) {
            waiting.wake();
        }
    }
}
