//! The fields that we use of `envoy.service.ratelimit.v3`, with their numbers, and gRPC's framing of one message.
//!
//! What comes in is taken as bytes. Callers write the values, and text that failed to decode would make Envoy admit them.

use bytes::{BufMut, Bytes};
use prost::Message;

const PREFIX_BYTES: usize = 5;

#[derive(Clone, PartialEq, Message)]
pub struct Call {
    #[prost(bytes = "bytes", tag = "1")]
    pub domain: Bytes,
    #[prost(message, repeated, tag = "2")]
    pub descriptors: Vec<Descriptor>,
    /// 0 stands for 1.
    #[prost(uint32, tag = "3")]
    pub hits_addend: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct Descriptor {
    #[prost(message, repeated, tag = "1")]
    pub entries: Vec<Pair>,
    /// A limit that Envoy's own configuration asks for. Only its presence is read.
    #[prost(message, optional, tag = "2")]
    pub limit: Option<()>,
    /// It takes the place of the call's, and here 0 is 0.
    #[prost(message, optional, tag = "3")]
    pub hits_addend: Option<u64>,
    #[prost(bool, tag = "4")]
    pub is_negative_hits: bool,
}

/// A descriptor's entry, or a header.
#[derive(Clone, PartialEq, Message)]
pub struct Pair {
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    pub value: Bytes,
}

#[derive(Clone, PartialEq, Message)]
pub struct Answer {
    #[prost(int32, tag = "1")]
    pub overall_code: i32,
    #[prost(message, repeated, tag = "2")]
    pub statuses: Vec<Status>,
    #[prost(message, repeated, tag = "3")]
    pub response_headers_to_add: Vec<Pair>,
    #[prost(bytes = "bytes", tag = "5")]
    pub raw_body: Bytes,
    #[prost(message, optional, tag = "6")]
    pub dynamic_metadata: Option<Metadata>,
}

pub const OK: i32 = 1;
pub const OVER_LIMIT: i32 = 2;

#[derive(Clone, PartialEq, Message)]
pub struct Status {
    #[prost(int32, tag = "1")]
    pub code: i32,
    #[prost(message, optional, tag = "2")]
    pub current_limit: Option<Limit>,
    #[prost(uint32, tag = "3")]
    pub limit_remaining: u32,
    #[prost(message, optional, tag = "4")]
    pub duration_until_reset: Option<Seconds>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Limit {
    #[prost(uint32, tag = "1")]
    pub requests_per_unit: u32,
    #[prost(int32, tag = "2")]
    pub unit: i32,
    #[prost(string, tag = "3")]
    pub name: String,
}

/// `google.protobuf.Duration`.
#[derive(Clone, PartialEq, Message)]
pub struct Seconds {
    #[prost(uint64, tag = "1")]
    pub seconds: u64,
}

/// A `google.protobuf.Struct` of numbers.
#[derive(Clone, PartialEq, Message)]
pub struct Metadata {
    #[prost(btree_map = "string, message", tag = "1")]
    pub fields: std::collections::BTreeMap<String, Number>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Number {
    #[prost(double, tag = "2")]
    pub number_value: f64,
}

/// A call that gets a gRPC status instead of an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure {
    pub status: u16,
    pub message: &'static str,
}

impl Failure {
    pub const MALFORMED: Self = Self { status: 3, message: "The call is not one RateLimitRequest with a descriptor" };
    pub const UNTRUSTED: Self = Self { status: 7, message: "Only trusted proxies may ask for a decision" };
    pub const TOO_LARGE: Self = Self { status: 8, message: "A call may have 1 MiB and 64 descriptors" };
    pub const COMPRESSED: Self = Self { status: 12, message: "Compressed calls are not supported" };
    pub const UNAVAILABLE: Self = Self { status: 14, message: "The rate limit store is unavailable" };
}

impl Call {
    pub const MAX_BYTES: usize = PREFIX_BYTES + (1 << 20);
    const MAX_DESCRIPTORS: usize = 64;

    pub fn unframe(body: &Bytes) -> Result<Self, Failure> {
        let ([flag, length @ ..], message) = body.split_first_chunk::<PREFIX_BYTES>().ok_or(Failure::MALFORMED)?;
        match (flag, u32::from_be_bytes(*length) as usize) {
            (_, length) if length > Self::MAX_BYTES => return Err(Failure::TOO_LARGE),
            (0, length) if length == message.len() => {}
            (1, _) => return Err(Failure::COMPRESSED),
            _ => return Err(Failure::MALFORMED),
        }
        let call = Self::decode(body.slice(PREFIX_BYTES..)).map_err(|_| Failure::MALFORMED)?;
        match call.descriptors.len() {
            0 => Err(Failure::MALFORMED),
            1..=Self::MAX_DESCRIPTORS => Ok(call),
            _ => Err(Failure::TOO_LARGE),
        }
    }
}

pub fn frame(message: &impl Message) -> Bytes {
    let length = message.encoded_len();
    let mut framed = Vec::with_capacity(PREFIX_BYTES + length);
    framed.put_u8(0);
    framed.put_u32(length as u32);
    // A vector always has room.
    let _ = message.encode(&mut framed);
    framed.into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn a_call_is_read_whole_or_not_at_all(value: Vec<u8>, hits: Option<u64>, cut: prop::sample::Index) {
            let entries = vec![Pair { key: "k".into(), value: value.into() }];
            let call = Call { descriptors: vec![Descriptor { entries, hits_addend: hits, ..Default::default() }], ..Default::default() };
            let framed = frame(&call);
            prop_assert_eq!(Call::unframe(&framed), Ok(call));
            prop_assert_eq!(Call::unframe(&framed.slice(..cut.index(framed.len()))), Err(Failure::MALFORMED));
            prop_assert_eq!(Call::unframe(&framed.repeat(2).into()), Err(Failure::MALFORMED));
        }
    }
}
