//! The one thing that the request path tells the rest.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantNames};

use crate::identity::Caller;
use crate::identity::clients::{Client, Fingerprint};
use crate::store::Applied;

pub struct Event<'a> {
    pub now: u64,
    pub address: IpAddr,
    pub caller: &'a Caller<'a>,
    /// Normalised.
    pub path: &'a str,
    pub outcome: Outcome,
    pub refused: Option<Refused<'a>>,
    pub listed: Option<(List, IpNet)>,
    pub suspicions: &'a [Suspicion],
    /// The key that the caller sent, if no client has it.
    pub unknown_key: Option<Fingerprint>,
    /// One policy's limits stand together.
    pub limits: &'a [Applied<'a>],
    /// The share of a limit at which a client is worth an alert.
    pub threshold: f64,
}

/// What the caller was told.
pub struct Refused<'a> {
    pub status: u16,
    pub code: &'static str,
    pub reason: &'a str,
    /// The owner of a key that no longer works, and why it does not. The caller is told neither.
    pub dead_key: Option<(&'a Client, &'static str)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, IntoStaticStr, VariantNames)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Outcome {
    Allowed,
    Allowlisted,
    Limited,
    Blocked,
    Unauthorized,
    Invalid,
    Unavailable,
}

impl Outcome {
    /// In the order of the variants.
    pub const NAMES: &[&str] = Self::VARIANTS;

    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn is_admitted(self) -> bool {
        matches!(self, Self::Allowed | Self::Allowlisted)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum List {
    Allow,
    Block,
}

/// A sign that someone is trying to get round the limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Suspicion {
    SpoofedForwarding,
    KeyGuessing,
    KeyRotation,
    BadSignature,
    ForgedToken,
    DisguisedPath,
    Hammering,
}
