//! What policies may ask about a request.

use std::net::IpAddr;

use http::Method;

use super::{Mode, Policy};
use crate::base::head::RequestHead;
use crate::identity::Caller;

/// What is the same however the request is read.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub head: &'a RequestHead,
    pub address: IpAddr,
    pub ipv6_prefix: u8,
    pub caller: &'a Caller<'a>,
    pub body: Seen<'a>,
}

/// How much of the body the policies have been shown.
#[derive(Clone, Copy)]
pub enum Seen<'a> {
    Nothing,
    /// What could be had without the caller noticing. An enforcing policy must ask for all of it.
    ByShadows(&'a [u8]),
    Whole(&'a [u8]),
    /// Too long for a `per` part, and with `None` too long to be held at all.
    Long(Option<&'a [u8]>),
    /// The request is only described, without one.
    Unknown,
}

impl<'a> Seen<'a> {
    pub fn bytes(self) -> Option<&'a [u8]> {
        match self {
            Self::ByShadows(bytes) | Self::Whole(bytes) | Self::Long(Some(bytes)) => Some(bytes),
            Self::Nothing | Self::Long(None) | Self::Unknown => None,
        }
    }

    /// Whether the policy may go by it, and need not ask for more.
    pub(super) fn is_shown_to(self, policy: &Policy) -> bool {
        match self {
            Self::Nothing => false,
            Self::ByShadows(_) => policy.mode == Mode::Shadow,
            Self::Whole(_) | Self::Long(_) | Self::Unknown => true,
        }
    }

    #[inline]
    pub(super) fn is_enough_for(self, policy: &Policy) -> bool {
        match self {
            Self::Long(_) => policy.mode == Mode::Shadow || !policy.reads_body(),
            _ => self.is_shown_to(policy) || !(policy.reads_body() || policy.terms.counts_tokens()),
        }
    }
}

/// One way in which a backend may route the request.
#[derive(Clone, Copy)]
pub struct Reading<'a> {
    pub path: &'a str,
    pub method: &'a Method,
    /// Only policies that name OPTIONS apply to a CORS preflight.
    pub is_preflight: bool,
}
