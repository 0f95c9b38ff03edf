//! What policies may ask about a request.

use std::net::IpAddr;

use http::Method;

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
}

/// One way in which a backend may route the request.
#[derive(Clone, Copy)]
pub struct Reading<'a> {
    pub path: &'a str,
    pub method: &'a Method,
    /// Only policies that name OPTIONS apply to a CORS preflight.
    pub is_preflight: bool,
}
