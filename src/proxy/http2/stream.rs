//! The two bodies of one HTTP/2 stream, the same for both ends.

use std::collections::VecDeque;
use std::io;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{RecvStream, SendStream};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::message::{BodyLength, Fields, Known};
use crate::proxy::hops::{self, Ambiguous};
use crate::proxy::leg::{Leg, Piece};

#[derive(Default)]
pub struct Bodies {
    pub incoming: Option<RecvStream>,
    pub outgoing: Option<SendStream<Bytes>>,
    /// Set when the head itself ended the stream.
    pub has_ended: bool,
    /// Never more than some data and the end.
    queued: VecDeque<Piece>,
}

impl Leg for Bodies {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Piece>> {
        let Some(incoming) = &mut self.incoming else { return Poll::Ready(Ok(Piece::End(None))) };
        if let Some(data) = ready!(incoming.poll_data(cx)).transpose().map_err(io::Error::other)? {
            incoming.flow_control().release_capacity(data.len()).map_err(io::Error::other)?;
            return Poll::Ready(Ok(Piece::Data(data)));
        }
        let trailers = ready!(incoming.poll_trailers(cx)).map_err(io::Error::other)?.map(|map| {
            let mut fields = Box::<Fields>::default();
            copy_fields(&map, &mut fields);
            fields
        });
        Poll::Ready(Ok(Piece::End(trailers)))
    }

    fn queue(&mut self, piece: Piece) -> io::Result<()> {
        if !self.has_ended && !matches!(&piece, Piece::Data(data) if data.is_empty()) {
            self.queued.push_back(piece);
        }
        Ok(())
    }

    fn is_backed_up(&self) -> bool {
        self.queued.len() > 1
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Some(outgoing) = &mut self.outgoing else { return Poll::Ready(Ok(())) };
        loop {
            let ends_next = matches!(self.queued.get(1), Some(Piece::End(None)));
            let (sent, pieces_done) = match self.queued.front_mut() {
                None => return Poll::Ready(Ok(())),
                Some(Piece::Data(data)) => {
                    outgoing.reserve_capacity(data.len());
                    while outgoing.capacity() == 0 {
                        ready!(outgoing.poll_capacity(cx))
                            .ok_or(io::ErrorKind::BrokenPipe)?
                            .map_err(io::Error::other)?;
                    }
                    let part = data.split_to(outgoing.capacity().min(data.len()));
                    let ends = data.is_empty() && ends_next;
                    (outgoing.send_data(part, ends), usize::from(data.is_empty()) + usize::from(ends))
                }
                Some(Piece::End(None)) => (outgoing.send_data(Bytes::new(), true), 1),
                Some(Piece::End(Some(trailers))) => {
                    let mut map = HeaderMap::new();
                    hops::passing_trailers(trailers).for_each(|field| append(&mut map, field.name(), field.value()));
                    (outgoing.send_trailers(map), 1)
                }
            };
            sent.map_err(io::Error::other)?;
            self.queued.drain(..pieces_done);
        }
    }
}

/// Cookies, which HTTP/2 may split, become the one field that HTTP/1.1 requires.
pub fn copy_fields(map: &HeaderMap, fields: &mut Fields) {
    map.iter().filter(|(name, _)| *name != http::header::COOKIE).for_each(|(name, value)| fields.push(name, value));
    let cookies: Vec<&[u8]> = map.get_all(http::header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if !cookies.is_empty() {
        fields.push("cookie", cookies.join(&b"; "[..]));
    }
}

/// What HTTP/1.1's parser let through is valid here too, short of absurd lengths.
pub fn append(map: &mut HeaderMap, name: &[u8], value: &[u8]) {
    if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(name), HeaderValue::from_bytes(value)) {
        let _ = map.try_append(name, value);
    }
}

/// For a message whose head did not end the stream.
pub fn body_length(fields: &Fields) -> Result<BodyLength, Ambiguous> {
    // HTTP/1.1 can carry trailers only after a chunked body.
    let has_trailers = fields.has(Known::Trailer)
        || fields.first(Known::ContentType).is_some_and(|kind| kind.starts_with(b"application/grpc"));
    Ok(hops::content_length(fields)?.filter(|_| !has_trailers).map_or(BodyLength::Streamed, BodyLength::Known))
}
