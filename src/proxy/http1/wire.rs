//! An HTTP/1.1 connection's socket and buffers, the same for both ends.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;

use super::body::{Decoder, Encoder};
use crate::proxy::leg::{Leg, Piece};
use crate::proxy::socket::Socket;

pub const SMALL_READ: usize = 4 << 10;
const LARGE_READ: usize = 64 << 10;

pub struct Wire {
    socket: Socket,
    pub input: BytesMut,
    /// How much of `input` is known not to hold the end of a head.
    searched: usize,
    read_size: usize,
    pub output: Vec<u8>,
    written: usize,
    needs_flush: bool,
    needs_shutdown: bool,
    pub decoder: Decoder,
    pub encoder: Encoder,
}

impl Wire {
    pub fn new(socket: Socket, input: BytesMut) -> Self {
        Self {
            socket,
            input,
            searched: 0,
            read_size: SMALL_READ,
            output: Vec::new(),
            written: 0,
            needs_flush: false,
            needs_shutdown: false,
            decoder: Decoder::DONE,
            encoder: Encoder::Length(0),
        }
    }

    /// Reads more into `input`. 0 means that the other end has closed.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        self.input.reserve(self.read_size);
        let read = match ready!(tokio_util::io::poll_read_buf(Pin::new(&mut *self.socket), cx, &mut self.input)) {
            // Many TLS peers close without saying so. Framing still shows a body that was cut short.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => 0,
            other => other?,
        };
        if read >= self.read_size {
            self.read_size = LARGE_READ;
        }
        Poll::Ready(Ok(read))
    }

    /// Whether parsing is worth a try. Without this, a head sent byte by byte would be parsed once for each byte.
    pub fn may_hold_head(&mut self) -> bool {
        let searched = std::mem::replace(&mut self.searched, self.input.len());
        let news = &self.input[searched.saturating_sub(2)..];
        let has_blank_line =
            || memchr::memchr_iter(b'\n', news).any(|at| matches!(news[at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]));
        self.input.len() > searched && (searched == 0 || has_blank_line())
    }

    pub fn consume_head(&mut self, bytes: usize) {
        bytes::Buf::advance(&mut self.input, bytes);
        self.searched = 0;
    }

    #[inline(always)]
    pub fn write(&mut self, parts: &[&[u8]]) {
        for part in parts {
            self.output.extend_from_slice(part);
        }
    }

    /// The next flush also closes our half of the connection.
    pub fn end_output(&mut self) {
        self.needs_shutdown = true;
    }

    /// Gives back the memory that a large message took, so that an idle connection is small.
    pub fn rest(&mut self) {
        if std::mem::replace(&mut self.read_size, SMALL_READ) > SMALL_READ {
            self.input = BytesMut::from(&self.input[..]);
        }
        if self.output.capacity() > SMALL_READ {
            self.output = Vec::new();
        }
    }
}

impl Leg for Wire {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Piece>> {
        loop {
            if let Some(piece) = self.decoder.decode(&mut self.input)? {
                return Poll::Ready(Ok(piece));
            }
            if ready!(self.poll_fill(cx))? == 0 {
                let is_end = self.decoder == Decoder::UntilClose;
                return Poll::Ready(if is_end { Ok(Piece::End(None)) } else { Err(ErrorKind::UnexpectedEof.into()) });
            }
        }
    }

    fn queue(&mut self, piece: Piece) -> io::Result<()> {
        self.needs_shutdown |= self.encoder == Encoder::UntilClose && matches!(piece, Piece::End(_));
        self.encoder.encode(&piece, &mut self.output)
    }

    fn is_backed_up(&self) -> bool {
        self.output.len() >= LARGE_READ / 2
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.written < self.output.len() {
            match ready!(Pin::new(&mut *self.socket).poll_write(cx, &self.output[self.written..]))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                written => (self.written, self.needs_flush) = (self.written + written, true),
            }
        }
        self.output.clear();
        self.written = 0;
        if self.needs_flush {
            ready!(Pin::new(&mut *self.socket).poll_flush(cx))?;
            self.needs_flush = false;
        }
        if self.needs_shutdown {
            ready!(Pin::new(&mut *self.socket).poll_shutdown(cx))?;
            self.needs_shutdown = false;
        }
        Poll::Ready(Ok(()))
    }
}
