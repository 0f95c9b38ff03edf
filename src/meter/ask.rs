//! Asks an OpenAI stream for its usage on the caller's behalf, and keeps the answer from the caller.

use std::collections::BTreeMap;

use bytes::{Bytes, BytesMut};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

/// A longer event is not the usage, and is passed on as it comes.
const MAX_HELD: usize = 16 << 10;

/// The body with `stream_options.include_usage` set, if it wants a stream and has not asked. All else stays as it is.
pub fn for_usage(body: &[u8]) -> Option<Vec<u8>> {
    let members: BTreeMap<String, &RawValue> = serde_json::from_slice(body).ok()?;
    members.get("stream").filter(|stream| stream.get() == "true")?;
    let Some(written) = members.get("stream_options").map(|options| options.get()) else {
        let end = memchr::memrchr(b'}', body)?;
        return Some([&body[..end], br#","stream_options":{"include_usage":true}"#, &body[end..]].concat());
    };
    let mut options = serde_json::from_str::<Option<Map<String, Value>>>(written).ok()?.unwrap_or_default();
    if options.insert("include_usage".to_owned(), true.into()) == Some(true.into()) {
        return None;
    }
    let start = written.as_ptr().addr() - body.as_ptr().addr();
    Some([&body[..start], Value::from(options).to_string().as_bytes(), &body[start + written.len()..]].concat())
}

/// Passes each event on once it is whole, but for one that holds usage and no choices.
#[derive(Default)]
pub struct Withholder {
    held: BytesMut,
    /// Whether the start of the present event has been passed on already.
    is_overlong: bool,
    has_text_on_line: bool,
}

impl Withholder {
    pub fn pass(&mut self, data: &[u8]) -> Bytes {
        let mut passing = BytesMut::with_capacity(data.len());
        for piece in data.split_inclusive(|byte| *byte == b'\n') {
            self.held.extend_from_slice(piece);
            self.has_text_on_line |= !piece.trim_ascii().is_empty();
            let ends_event = piece.ends_with(b"\n") && !std::mem::take(&mut self.has_text_on_line);
            if !ends_event && !self.is_overlong && self.held.len() <= MAX_HELD {
                continue;
            }
            if self.is_overlong || !ends_event || !is_only_usage(&self.held) {
                passing.extend_from_slice(&self.held);
            }
            self.held.clear();
            self.is_overlong = !ends_event;
        }
        passing.freeze()
    }

    /// What there is of an event that never ended.
    pub fn rest(self) -> Bytes {
        self.held.freeze()
    }
}

fn is_only_usage(event: &[u8]) -> bool {
    let data = event.strip_prefix(b"data:").filter(|data| memchr::memmem::find(data, b"prompt_tokens").is_some());
    let chunk = data.and_then(|data| serde_json::from_slice::<Value>(data).ok());
    chunk.is_some_and(|chunk| chunk["usage"].is_object() && chunk["choices"].as_array().is_none_or(Vec::is_empty))
}
