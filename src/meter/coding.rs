//! The content codings in which a reply can be read.

use std::io::{self, Write};

use flate2::write::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::HeaderMap;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};

use crate::base::fields::Fields;
use crate::reading::fields::is_among;

/// Takes the other codings out of a request's `Accept-Encoding`.
pub fn keep_readable_codings(fields: &mut HeaderMap) {
    let is_readable = |offer: &&[u8]| {
        let name = offer.split(|byte| *byte == b';').next().unwrap_or_default();
        is_among(name.trim_ascii(), &["gzip", "x-gzip", "deflate", "identity"])
    };
    if fields.tokens(ACCEPT_ENCODING).all(|offer| is_readable(&offer)) {
        return;
    }
    let kept = fields.tokens(ACCEPT_ENCODING).filter(is_readable).collect::<Vec<_>>().join(&b", "[..]);
    fields.remove(ACCEPT_ENCODING);
    fields.add(ACCEPT_ENCODING, if kept.is_empty() { b"identity".to_vec() } else { kept });
}

/// Writes the plain bytes on to a sink.
pub enum Decoder<W: Write> {
    Plain(W),
    Gzip(Box<MultiGzDecoder<W>>),
    /// Servers send `deflate` with a zlib header or without, and its first byte tells which.
    Undecided(W),
    Zlib(Box<ZlibDecoder<W>>),
    Raw(Box<DeflateDecoder<W>>),
}

impl<W: Write + Default> Decoder<W> {
    /// Also says whether the coding is one that it knows.
    pub fn for_reply(fields: &HeaderMap, sink: W) -> (Self, bool) {
        let mut codings = fields.tokens(CONTENT_ENCODING).filter(|name| !is_among(name, &["", "identity"]));
        match (codings.next(), codings.next()) {
            (Some(name), None) if is_among(name, &["gzip", "x-gzip"]) => {
                (Self::Gzip(Box::new(MultiGzDecoder::new(sink))), true)
            }
            (Some(name), None) if is_among(name, &["deflate"]) => (Self::Undecided(sink), true),
            (name, _) => (Self::Plain(sink), name.is_none()),
        }
    }

    pub fn sink(&self) -> &W {
        match self {
            Self::Plain(sink) | Self::Undecided(sink) => sink,
            Self::Gzip(decoder) => decoder.get_ref(),
            Self::Zlib(decoder) => decoder.get_ref(),
            Self::Raw(decoder) => decoder.get_ref(),
        }
    }

    fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::Plain(sink) | Self::Undecided(sink) => sink,
            Self::Gzip(decoder) => decoder,
            Self::Zlib(decoder) => decoder,
            Self::Raw(decoder) => decoder,
        }
    }
}

impl<W: Write + Default> Write for Decoder<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if let (Self::Undecided(sink), Some(first)) = (&mut *self, data.first()) {
            let (sink, has_zlib_header) = (std::mem::take(sink), first & 0x8f == 8);
            *self = if has_zlib_header {
                Self::Zlib(Box::new(ZlibDecoder::new(sink)))
            } else {
                Self::Raw(Box::new(DeflateDecoder::new(sink)))
            };
        }
        self.writer().write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer().flush()
    }
}
