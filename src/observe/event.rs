//! The one thing that the request path tells the rest.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantNames};

use crate::identity::Caller;
use crate::identity::clients::Fingerprint;
use crate::policy::Policy;
use crate::store::Claim;

pub struct Event<'a> {
    pub now: u64,
    pub address: IpAddr,
    pub caller: &'a Caller<'a>,
    /// Normalised.
    pub path: &'a str,
    pub outcome: Outcome,
    pub listed: Option<(List, IpNet)>,
    pub suspicions: &'a [Suspicion],
    /// The key that the caller sent, if no client has it.
    pub unknown_key: Option<Fingerprint>,
    /// The policy behind each claim. One policy's claims stand together.
    pub policies: &'a [&'a Policy],
    pub claims: &'a [Claim],
    /// The share of a limit at which a client is worth an alert.
    pub threshold: f64,
}

/// Each policy with its own claims.
pub fn by_policy<'a>(
    policies: &'a [&'a Policy],
    mut claims: &'a [Claim],
) -> impl Iterator<Item = (&'a Policy, &'a [Claim])> {
    let runs = policies.chunk_by(|one, next| std::ptr::eq(*one, *next));
    runs.map(move |run| (run[0], claims.split_off(..run.len()).unwrap_or_default()))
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
