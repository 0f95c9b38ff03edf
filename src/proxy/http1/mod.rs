//! HTTP/1.1 on both sides. `httparse` reads the heads, and every message is framed afresh on its way out,
//! so the gateway and the next hop cannot disagree on where it ends.

mod body;
mod client;
mod head;
mod upstream;
mod wire;

pub use client::{serve, turn_away};
pub use head::MAX_FIELDS;
pub use upstream::Http1Upstream;
pub use wire::SMALL_READ;
