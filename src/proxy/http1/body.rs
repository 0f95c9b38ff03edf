//! Where a body ends, and how its pieces are wrapped.

use std::io::{self, ErrorKind, Write};

use bytes::{Buf, BytesMut};
use httparse::Status;

use crate::message::{BodyLength, Fields};
use crate::proxy::hops::passing_trailers;
use crate::proxy::leg::Piece;

const MAX_CHUNK_LINE_BYTES: usize = 4096;
const MAX_TRAILER_BYTES: usize = 32 << 10;
const MAX_TRAILERS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decoder {
    /// With the bytes still to come. At 0 the body is over.
    Length(u64),
    ChunkSize,
    ChunkData(u64),
    ChunkEnd,
    Trailers,
    UntilClose,
}

impl Decoder {
    pub const DONE: Self = Self::Length(0);

    pub fn new(length: BodyLength) -> Self {
        match length {
            BodyLength::Absent => Self::DONE,
            BodyLength::Known(bytes) => Self::Length(bytes),
            BodyLength::Streamed => Self::ChunkSize,
        }
    }

    /// The next piece, or `None` if more must be read first.
    pub fn decode(&mut self, input: &mut BytesMut) -> io::Result<Option<Piece>> {
        let data = |input: &mut BytesMut, most: u64| {
            input.split_to(input.len().min(usize::try_from(most).unwrap_or(usize::MAX))).freeze()
        };
        loop {
            match *self {
                Self::DONE => return Ok(Some(Piece::End(None))),
                _ if input.is_empty() => return Ok(None),
                Self::UntilClose => return Ok(Some(Piece::Data(input.split().freeze()))),
                Self::Length(left) => {
                    let data = data(input, left);
                    *self = Self::Length(left - data.len() as u64);
                    return Ok(Some(Piece::Data(data)));
                }
                Self::ChunkData(left) => {
                    let data = data(input, left);
                    *self = if data.len() as u64 == left {
                        Self::ChunkEnd
                    } else {
                        Self::ChunkData(left - data.len() as u64)
                    };
                    return Ok(Some(Piece::Data(data)));
                }
                Self::ChunkEnd if input[..] == *b"\r" => return Ok(None),
                Self::ChunkEnd if input.starts_with(b"\r\n") => {
                    input.advance(2);
                    *self = Self::ChunkSize;
                }
                Self::ChunkEnd => return Err(malformed()),
                Self::ChunkSize => match chunk_size(input)? {
                    Some(0) => *self = Self::Trailers,
                    Some(size) => *self = Self::ChunkData(size),
                    None => return Ok(None),
                },
                Self::Trailers => return trailers(input).map(|end| end.inspect(|_| *self = Self::DONE)),
            }
        }
    }
}

fn malformed() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "malformed chunked body")
}

fn chunk_size(input: &mut BytesMut) -> io::Result<Option<u64>> {
    let Some(end) = input.iter().take(MAX_CHUNK_LINE_BYTES).position(|byte| *byte == b'\n') else {
        return if input.len() < MAX_CHUNK_LINE_BYTES { Ok(None) } else { Err(malformed()) };
    };
    match httparse::parse_chunk_size(&input[..=end]) {
        Ok(Status::Complete((length, size))) if input[0].is_ascii_hexdigit() => {
            input.advance(length);
            Ok(Some(size))
        }
        _ => Err(malformed()),
    }
}

fn trailers(input: &mut BytesMut) -> io::Result<Option<Piece>> {
    let (mut slots, mut fields) = ([httparse::EMPTY_HEADER; MAX_TRAILERS], Fields::default());
    match httparse::parse_headers(input, &mut slots) {
        Ok(Status::Complete((length, found))) => {
            found.iter().for_each(|field| fields.push(field.name, field.value));
            input.advance(length);
            Ok(Some(Piece::End((!fields.is_empty()).then(|| Box::new(fields)))))
        }
        Ok(Status::Partial) if input.len() < MAX_TRAILER_BYTES => Ok(None),
        _ => Err(malformed()),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoder {
    /// With the bytes still owed.
    Length(u64),
    Chunked,
    UntilClose,
}

impl Encoder {
    /// Adds the framing field that the head lacks, if any.
    pub fn begin(length: BodyLength, head_has_length: bool, output: &mut Vec<u8>) -> Self {
        match length {
            BodyLength::Absent => Self::Length(0),
            BodyLength::Known(bytes) => {
                if !head_has_length {
                    output.extend_from_slice(format!("Content-Length: {bytes}\r\n").as_bytes());
                }
                Self::Length(bytes)
            }
            BodyLength::Streamed => {
                output.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
                Self::Chunked
            }
        }
    }

    pub fn encode(&mut self, piece: &Piece, output: &mut Vec<u8>) -> io::Result<()> {
        let wrong_length = || io::Error::new(ErrorKind::InvalidData, "the body is not as long as its head said");
        match (self, piece) {
            // An empty chunk would end the body.
            (_, Piece::Data(data)) if data.is_empty() => {}
            (Self::Length(owed), Piece::Data(data)) => {
                *owed = owed.checked_sub(data.len() as u64).ok_or_else(wrong_length)?;
                output.extend_from_slice(data);
            }
            (Self::UntilClose, Piece::Data(data)) => output.extend_from_slice(data),
            (Self::Chunked, Piece::Data(data)) => {
                write!(output, "{:x}\r\n", data.len())?;
                output.extend_from_slice(data);
                output.extend_from_slice(b"\r\n");
            }
            (Self::Chunked, Piece::End(trailers)) => {
                output.extend_from_slice(b"0\r\n");
                trailers
                    .iter()
                    .flat_map(|fields| passing_trailers(fields))
                    .for_each(|field| output.extend_from_slice(field.line));
                output.extend_from_slice(b"\r\n");
            }
            (Self::Length(0) | Self::UntilClose, Piece::End(_)) => {}
            (Self::Length(_), Piece::End(_)) => return Err(wrong_length()),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The body, its trailers and what follows it, reading `step` bytes at a time.
    fn decode_all(wire: &[u8], step: usize) -> Result<Option<[Vec<u8>; 3]>, ErrorKind> {
        let (mut decoder, mut input, mut body, mut reads) =
            (Decoder::ChunkSize, BytesMut::new(), Vec::new(), wire.chunks(step));
        loop {
            match decoder.decode(&mut input).map_err(|error| error.kind())? {
                Some(Piece::Data(data)) => body.extend(data),
                Some(Piece::End(trailers)) => {
                    let rest = input.iter().chain(reads.flatten()).copied().collect();
                    return Ok(Some([body, trailers.unwrap_or_default().lines().to_vec(), rest]));
                }
                None => match reads.next() {
                    Some(read) => input.extend_from_slice(read),
                    None => return Ok(None),
                },
            }
        }
    }

    #[test]
    fn doubtful_chunks_are_refused() {
        for wire in [
            "\r\n",
            "+1\r\na\r\n",
            "0x1\r\n",
            "1\na\r\n",
            "1;x\ny\r\na\r\n",
            "1\r\nab\r\n",
            "1\r\na\n",
            "11111111111111111\r\n",
        ] {
            assert_eq!(decode_all(wire.as_bytes(), 100), Err(ErrorKind::InvalidData), "{wire:?}");
        }
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn a_body_survives_any_split(chunks in prop::collection::vec("[0\r\na]{0,40}", 0..5), step in 1..30usize, has_trailer: bool) {
            let (mut wire, mut trailers) = (Vec::new(), Fields::default());
            if has_trailer {
                trailers.push("X-Sum", "1");
            }
            let pieces = chunks.iter().map(|chunk| Piece::Data(chunk.clone().into())).chain([Piece::End(Some(Box::new(trailers.clone())))]);
            pieces.for_each(|piece| Encoder::Chunked.encode(&piece, &mut wire).unwrap());
            wire.extend(b"GET");
            prop_assert_eq!(decode_all(&wire, step), Ok(Some([chunks.concat().into_bytes(), trailers.lines().to_vec(), b"GET".to_vec()])));
        }

        #[test]
        fn noise_reads_the_same_however_it_is_split(noise in "(\r\n|\r\n|[012;:a \r\n]){0,16}", step in 1..5usize) {
            prop_assert_eq!(decode_all(noise.as_bytes(), step), decode_all(noise.as_bytes(), 100));
        }
    }
}
