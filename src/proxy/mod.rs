//! Listeners, connections and forwarding. What to admit is the pipeline's business.
//!
//! hyper reads and writes HTTP/1.1, and `h2` does HTTP/2. Both hand each request to `exchange::serve`. The task that
//! serves a client also drives the upstream connection that it has borrowed, so a request wakes no other task.

mod accept;
mod body;
mod client;
mod connection;
mod deadline;
mod decision_mode;
mod download;
mod echo;
mod envoy;
mod exchange;
mod forward;
mod gate;
mod hops;
mod http1;
mod http2;
mod lifecycle;
mod listen;
mod outgoing;
mod proxy_protocol;
mod retouch;
mod shared;
mod socket;
mod threads;
mod upload;
mod upstream;
mod wire;
mod worker;

pub use lifecycle::Phase;
pub use listen::accept_with_backoff;
pub use shared::Proxy;
pub use threads::Workers;
