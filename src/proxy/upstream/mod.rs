//! The way to the backend.

mod call;
mod http1;
mod http2;
mod pool;
mod shelf;
mod target;

pub use call::{Call, Fate};
pub use pool::{Loans, Pool};
pub use target::{Offer, Target};
