//! Which limits apply to a request, and whose counters they use.

mod body;
mod index;
mod model;
mod parts;
pub mod path;
mod pattern;
mod select;
#[cfg(test)]
mod tests;

use std::net::IpAddr;

pub use index::Policies;
pub use model::{Cost, Limit, Matcher, Mode, OnMissing, Origin, Policy, Statuses};
pub use parts::Part;
pub use pattern::Pattern;
pub use select::{Choice, Choices, Obstacle, Placing};

use crate::identity::Caller;
use crate::message::RequestHead;

/// What policies may ask about a request.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub head: &'a RequestHead,
    pub address: IpAddr,
    pub ipv6_prefix: u8,
    pub caller: &'a Caller<'a>,
    /// `None` until a policy has asked for it.
    pub body: Option<&'a [u8]>,
    /// Only policies that name OPTIONS apply to a CORS preflight.
    pub preflight: bool,
}
