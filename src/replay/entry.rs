//! One request, as a log tells of it.

use std::net::IpAddr;

use compact_str::CompactString;
use http::HeaderMap;
use http::Method;

use crate::identity::address;
use crate::observe::Outcome;
use crate::policy::Ending;

/// nginx's status for it, which stands for the other servers' too.
pub const CLIENT_LEFT: u16 = 499;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub time: u64,
    pub address: IpAddr,
    pub method: Method,
    pub target: CompactString,
    pub status: u16,
    /// The hops before `address`.
    pub forwarded_for: CompactString,
    /// Empty if the format has none.
    pub host: CompactString,
    /// What only the gateway's own log knows.
    pub ours: Option<Box<Known>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Known {
    pub client: Option<CompactString>,
    pub tier: Option<CompactString>,
    pub decision: Outcome,
    pub preflight: bool,
}

impl Entry {
    /// `None` unless the texts are an address, a method and a target. Of a list of addresses, the last is the peer's.
    pub fn new(time: u64, addresses: &str, method: &str, target: &str, status: u16) -> Option<Self> {
        let (earlier, peer) = addresses.rsplit_once(',').unwrap_or(("", addresses));
        let entry = Self {
            time,
            address: address::parse_node(peer)?,
            method: Method::from_bytes(method.as_bytes()).ok()?,
            target: target.into(),
            status,
            forwarded_for: earlier.into(),
            host: CompactString::default(),
            ours: None,
        };
        (target.starts_with(['/', '*']) || target.contains("://")).then_some(entry)
    }

    /// About how much memory its texts take.
    pub fn text_bytes(&self) -> usize {
        let names = self.ours.iter().flat_map(|known| [&known.client, &known.tier]).flatten();
        let own = self.method.as_str().len() + self.target.len() + self.forwarded_for.len() + self.host.len();
        own + names.map(CompactString::len).sum::<usize>()
    }

    pub fn at_host(self, host: &str) -> Self {
        Self { host: if host == "-" { "" } else { host }.into(), ..self }
    }
}

/// How a request with this logged status ended.
pub fn ending(status: u16, fields: &HeaderMap) -> Ending<'_> {
    if status == CLIENT_LEFT { Ending::Abandoned { fields } } else { Ending::Replied { status, fields } }
}
