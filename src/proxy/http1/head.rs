//! Request and response heads, from bytes.

use std::io;
use std::mem::MaybeUninit;

use http::Method;
use httparse::{ParserConfig, Status};

use super::body::Decoder;
use crate::message::{BodyLength, Fields, Known, RequestHead, ResponseHead};
use crate::pipeline::Refusal;
use crate::proxy::hops::{self, AMBIGUOUS_FRAMING, Ambiguous};

pub const MAX_FIELDS: usize = 256;
pub const HEAD_TOO_LARGE: Refusal = Refusal::bad_request("The request's header is too large").with_status(431);
const MALFORMED: Refusal = Refusal::bad_request("The request is malformed");

/// What a head says about its connection.
#[derive(Clone, Copy, Debug)]
pub struct Parsed {
    pub bytes: usize,
    pub is_http10: bool,
    pub keep_alive: bool,
}

impl Parsed {
    fn new(bytes: usize, version: Option<u8>, fields: &Fields) -> Self {
        let is_http10 = version == Some(0);
        let keep_alive = !fields.has_token(Known::Connection, "close")
            && (!is_http10 || fields.has_token(Known::Connection, "keep-alive"));
        Self { bytes, is_http10, keep_alive }
    }
}

/// `None` if the head is not all there yet.
pub fn parse_request(input: &[u8], head: &mut RequestHead) -> Result<Option<Parsed>, Refusal> {
    let mut slots = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut request = httparse::Request::new(&mut []);
    let bytes = match request.parse_with_uninit_headers(input, &mut slots) {
        Ok(Status::Complete(bytes)) => bytes,
        Ok(Status::Partial) => return Ok(None),
        Err(httparse::Error::TooManyHeaders) => return Err(HEAD_TOO_LARGE),
        Err(_) => return Err(MALFORMED),
    };
    head.method = Method::from_bytes(request.method.unwrap_or("").as_bytes()).map_err(|_| MALFORMED)?;
    request.path.unwrap_or("").clone_into(&mut head.target);
    head.fields.clear();
    request.headers.iter().for_each(|field| head.fields.push(field.name, field.value));
    let parsed = Parsed::new(bytes, request.version, &head.fields);
    head.body = match (is_chunked(&head.fields), hops::content_length(&head.fields)) {
        (Ok(false), Ok(length)) => length.map_or(BodyLength::Absent, BodyLength::Known),
        (Ok(true), Ok(None)) if !parsed.is_http10 => BodyLength::Streamed,
        _ => return Err(AMBIGUOUS_FRAMING),
    };
    if !parsed.is_http10 && !head.fields.has(Known::Host) {
        return Err(Refusal::bad_request("The request has no Host"));
    }
    hops::check_request(head).map(|()| Some(parsed))
}

pub fn parse_response(input: &[u8], head: &mut ResponseHead) -> io::Result<Option<Parsed>> {
    let mut slots = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut response = httparse::Response::new(&mut []);
    let mut config = ParserConfig::default();
    // RFC 9112 has a proxy remove such spaces from a response, which writing the field afresh does.
    config.allow_spaces_after_header_name_in_responses(true);
    let Status::Complete(bytes) =
        config.parse_response_with_uninit_headers(&mut response, input, &mut slots).map_err(invalid)?
    else {
        return Ok(None);
    };
    head.reset(response.code.filter(|status| *status >= 100).ok_or_else(|| invalid("a status below 100"))?);
    head.reason.push_str(response.reason.unwrap_or(""));
    response.headers.iter().for_each(|field| head.fields.push(field.name, field.value));
    Ok(Some(Parsed::new(bytes, response.version, &head.fields)))
}

pub fn response_body(head: &ResponseHead, method: &Method) -> io::Result<(BodyLength, Decoder)> {
    let length = match (is_chunked(&head.fields), hops::content_length(&head.fields)) {
        _ if head.status == 101 => return Ok((BodyLength::Streamed, Decoder::UntilClose)),
        _ if hops::reply_has_no_body(method, head.status) => BodyLength::Absent,
        (Ok(true), _) => BodyLength::Streamed,
        (Ok(false), Ok(Some(bytes))) => BodyLength::Known(bytes),
        (Ok(false), Ok(None)) => return Ok((BodyLength::Streamed, Decoder::UntilClose)),
        _ => return Err(invalid("an ambiguous length")),
    };
    Ok((length, Decoder::new(length)))
}

pub fn invalid(cause: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("its reply is not valid HTTP: {cause}"))
}

/// Plain `chunked` is the only transfer coding that every server reads the same way.
fn is_chunked(fields: &Fields) -> Result<bool, Ambiguous> {
    let mut lines = fields.all(Known::TransferEncoding);
    match (lines.next(), lines.next()) {
        (None, _) => Ok(false),
        (Some(coding), None) if coding.eq_ignore_ascii_case(b"chunked") => Ok(true),
        _ => Err(Ambiguous),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn only_one_plain_framing_field_is_accepted(
            lines in prop::collection::vec("Content-Length ?: (5|\\+5|5, 5|0x5|)|Transfer-Encoding: (chunked|Chunked|gzip, chunked|identity)", 0..3),
        ) {
            let request = format!("POST / HTTP/1.1\r\nHost: a\r\n{}\r\n", lines.iter().map(|line| format!("{line}\r\n")).collect::<String>());
            let mut head = RequestHead::default();
            let expected = match lines.iter().map(|line| line.to_lowercase()).collect::<Vec<_>>().concat().as_str() {
                "" => Some(BodyLength::Absent),
                "content-length: 5" => Some(BodyLength::Known(5)),
                "transfer-encoding: chunked" => Some(BodyLength::Streamed),
                _ => None,
            };
            prop_assert_eq!(parse_request(request.as_bytes(), &mut head).ok().map(|_| head.body), expected);
        }

        #[test]
        fn no_line_break_gets_into_a_field(noise in "(\r\n|a: |[a:\r\n\t é\0]){0,14}") {
            let mut head = RequestHead::default();
            if let Ok(Some(_)) = parse_request(format!("GET / HTTP/1.0\r\n{noise}\r\n\r\n").as_bytes(), &mut head) {
                prop_assert!(head.fields.iter().all(|field| !field.value().iter().any(|byte| b"\r\n\0".contains(byte))));
            }
        }
    }
}
