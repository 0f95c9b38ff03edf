//! The way to the backends.

mod balance;
mod call;
mod health;
mod http1;
mod http2;
mod pool;
mod registry;
mod shelf;
mod target;

pub use balance::{Choice, Group};
pub use call::{Call, Fate};
pub use health::InFlight;
pub use pool::{Loans, Pool};
pub use registry::Upstreams;
pub use target::{Offer, Target};
