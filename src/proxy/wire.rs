//! A socket as hyper and `h2` see it. The code around them shares it, to watch its progress and retouch what is written.

use std::cell::{RefCell, RefMut};
use std::io::{self, ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::retouch::Retouch;
use super::socket::{Socket, Stream};

const SMALL_BUFFER: usize = 2 << 10;

#[derive(Clone)]
pub struct Wire(Rc<RefCell<Line>>);

/// Sends the small writes of a round of requests one after another, once all of them are ready. That keeps the
/// kernel's code in the cache, and wakes the peers less often. On an idle worker the round is one request.
#[derive(Default)]
pub struct Courier {
    /// With the task that owns each.
    waiting: RefCell<Vec<(Weak<RefCell<Line>>, Waker)>>,
    waker: RefCell<Option<Waker>>,
}

pub struct Line {
    socket: Socket,
    pub courier: Option<Rc<Courier>>,
    is_with_courier: bool,
    /// Read ahead, and handed out before anything new.
    pub early: BytesMut,
    /// Goes out before anything new.
    pub outbox: Vec<u8>,
    pub retouch: Retouch,
    pub gag: Gag,
    /// If set, it is given the next bytes that are not just line endings.
    pub first_line: Option<FirstLine>,
    /// Makes the reader yield to other tasks after this many bytes.
    pub dose: Option<u64>,
    /// A backend that refuses an upload and closes has still sent its reply, so failed writes then count for nothing.
    pub reads_on_after_write_error: bool,
    write_error: Option<io::Error>,
    /// Unless this is set, whoever writes has nothing buffered.
    pub is_blocked: bool,
    pub read: u64,
    pub written: u64,
    last_yield: u64,
}

/// Holds back hyper's empty reply to what it cannot parse, so that we can send one with a body.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Gag {
    Off,
    AfterFlush,
    On,
    Used,
}

/// As much of a request's start as hyper does not tell us.
#[derive(PartialEq, Eq)]
pub enum FirstLine {
    Awaited,
    Plain,
    /// What precedes the `#`, from which hyper drops the target without a word.
    BeforeFragment(Box<[u8]>),
}

impl Wire {
    pub fn new(socket: Socket) -> Self {
        Self(Rc::new(RefCell::new(Line {
            socket,
            courier: None,
            is_with_courier: false,
            early: BytesMut::new(),
            outbox: Vec::new(),
            retouch: Retouch::default(),
            gag: Gag::Off,
            first_line: None,
            dose: None,
            reads_on_after_write_error: false,
            write_error: None,
            is_blocked: false,
            read: 0,
            written: 0,
            last_yield: 0,
        })))
    }

    pub fn line(&self) -> RefMut<'_, Line> {
        self.0.borrow_mut()
    }

    /// Fails at the end of the stream.
    pub async fn read_ahead(&self) -> io::Result<()> {
        match std::future::poll_fn(|cx| self.line().poll_read_ahead(cx)).await? {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }

    /// Readies it for another protocol, which starts with the bytes that hyper has left `unread`.
    pub fn take_back(&self, unread: &[u8]) {
        let mut line = self.line();
        line.early = [unread, &line.early].concat()[..].into();
        line.courier = None;
        (line.gag, line.first_line, line.reads_on_after_write_error) = (Gag::Off, None, false);
    }
}

impl Courier {
    pub async fn run(self: Rc<Self>) {
        std::future::poll_fn(|cx| {
            self.waker.replace(Some(cx.waker().clone()));
            for (line, owner) in self.waiting.borrow_mut().drain(..) {
                let Some(line) = line.upgrade() else { continue };
                let mut line = line.borrow_mut();
                line.is_with_courier = false;
                // From here on it is the owner's to wait for, or to fail on.
                if !matches!(line.poll_sent(&mut Context::from_waker(&owner)), Poll::Ready(Ok(()))) {
                    line.is_blocked = true;
                    owner.wake();
                }
            }
            Poll::<()>::Pending
        })
        .await;
    }

    fn take(&self, wire: &Wire, owner: &Waker) {
        self.waiting.borrow_mut().push((Rc::downgrade(&wire.0), owner.clone()));
        self.waker.take().into_iter().for_each(Waker::wake);
    }
}

impl Line {
    pub fn progress(&self) -> u64 {
        self.read + self.written
    }

    pub fn poll_read_ahead(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let mut space = [MaybeUninit::uninit(); SMALL_BUFFER];
        let mut buffer = ReadBuf::uninit(&mut space);
        ready!(self.poll_socket(cx, &mut buffer))?;
        self.early.extend_from_slice(buffer.filled());
        Poll::Ready(Ok(buffer.filled().len()))
    }

    fn poll_socket(&mut self, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        match ready!(Pin::new(&mut self.socket).poll_read(cx, buffer)) {
            // Many TLS peers close without saying so. Framing still shows a body that was cut short.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Poll::Ready(Ok(())),
            outcome => Poll::Ready(outcome),
        }
    }

    fn note_first_line(&mut self, bytes: &[u8]) {
        let bytes = bytes.trim_ascii_start();
        if self.first_line == Some(FirstLine::Awaited) && !bytes.is_empty() {
            let fragment = memchr::memchr2(b'#', b'\n', bytes).filter(|at| bytes[*at] == b'#');
            self.first_line =
                Some(fragment.map_or(FirstLine::Plain, |at| FirstLine::BeforeFragment(bytes[..at].into())));
        }
    }

    fn poll_outbox(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.outbox.is_empty() {
            let outcome = Pin::new(&mut self.socket).poll_write(cx, &self.outbox);
            let written = ready!(self.note_write(outcome))?;
            self.outbox.drain(..written);
        }
        if self.outbox.capacity() > SMALL_BUFFER {
            self.outbox = Vec::new();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_outbox(cx))?;
        match Pin::new(&mut self.socket).poll_flush(cx) {
            Poll::Ready(Ok(())) => Poll::Ready(Ok(())),
            unsent => self.note_write(unsent.map_ok(|()| 0)).map_ok(drop),
        }
    }

    fn note_write(&mut self, outcome: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        match outcome {
            Poll::Ready(Ok(0)) => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
            Poll::Ready(Ok(written)) => {
                self.written += written as u64;
                return outcome;
            }
            Poll::Ready(Err(error)) if !self.reads_on_after_write_error => return Poll::Ready(Err(error)),
            Poll::Ready(Err(error)) => self.write_error = self.write_error.take().or(Some(error)),
            Poll::Pending => {}
        }
        self.is_blocked = true;
        Poll::Pending
    }
}

impl AsyncRead for Wire {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (mut line, before) = (self.line(), buffer.filled().len());
        if line.dose.is_some_and(|dose| line.read - line.last_yield >= dose) {
            line.last_yield = line.read;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if line.early.is_empty() {
            ready!(line.poll_socket(cx, buffer))?;
        } else {
            let length = line.early.len().min(buffer.remaining());
            buffer.put_slice(&line.early[..length]);
            line.early.advance(length);
            if line.early.is_empty() {
                line.early = BytesMut::new();
            }
        }
        let bytes = &buffer.filled()[before..];
        line.read += bytes.len() as u64;
        line.note_first_line(bytes);
        // The write took the news of a reset, which must not pass for an orderly end.
        Poll::Ready(line.write_error.take_if(|_| bytes.is_empty()).map_or(Ok(()), Err))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let (line, length) = (&mut *self.line(), parts.iter().map(|part| part.len()).sum());
        ready!(line.poll_outbox(cx))?;
        if matches!(line.gag, Gag::On | Gag::Used) {
            line.gag = Gag::Used;
        } else if line.retouch.is_due() || length <= SMALL_BUFFER / 2 {
            // Copying a little is also cheaper than a vectored write.
            parts.iter().for_each(|part| line.outbox.extend_from_slice(part));
            line.retouch.apply(&mut line.outbox);
            if line.courier.is_none() {
                let _ = line.poll_outbox(cx)?;
            }
        } else {
            let outcome = Pin::new(&mut line.socket).poll_write_vectored(cx, parts);
            return line.note_write(outcome);
        }
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let line = &mut *self.line();
        match &line.courier {
            Some(courier) if !line.outbox.is_empty() && !line.is_blocked => {
                if !std::mem::replace(&mut line.is_with_courier, true) {
                    courier.take(&self, cx.waker());
                }
            }
            _ => ready!(line.poll_sent(cx))?,
        }
        if line.gag == Gag::AfterFlush {
            line.gag = Gag::On;
        }
        if std::mem::take(&mut line.is_blocked) {
            cx.waker().wake_by_ref();
        }
        Poll::Ready(Ok(()))
    }

    /// While gagged it stays open, since we may yet have a refusal to send.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut line = self.line();
        ready!(line.poll_sent(cx))?;
        if line.gag == Gag::Off { Pin::new(&mut line.socket).poll_shutdown(cx) } else { Poll::Ready(Ok(())) }
    }
}

impl Stream for Wire {
    fn reset_on_close(&self, resets: bool) {
        self.line().socket.reset_on_close(resets);
    }
}
