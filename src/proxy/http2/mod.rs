//! HTTP/2 on both sides, through the `h2` crate.

mod client;
mod stream;
mod upstream;

pub use client::serve;
pub use upstream::{Http2Connection, Http2Upstream};

/// What the other end may send before we have passed it on: the memory that one stream and one connection can take.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 2 << 20;
const SEND_BUFFER: usize = 64 << 10;
