//! Counters in Redis: one server, the primary that sentinels name, or a cluster.
//!
//! Each runtime has a [`Link`], whose router gives a job to the lane of the shard that holds its keys. The lanes know
//! nothing of each other, so one shard's trouble is its own. redis-rs speaks the protocol on each connection. Its cluster
//! client is not used, because it sends a call again that may have run, and has one fate for all nodes.

mod board;
mod call;
mod connection;
mod decide;
mod health;
mod keys;
mod lane;
mod layout;
mod link;
mod pinboard;
mod probe;
mod redirect;
mod refusals;
mod router;
mod server;
mod shard;
mod slide;
mod sweep;
mod work;

pub use board::{Board, Mark, Post, Posting};
pub use health::{RedisHealth, ShardHealth};
pub use link::Link;
pub use pinboard::Pinboard;
pub use server::Redis;
pub use sweep::reset;
