//! Which proxies may name the caller, and which addresses count as one.

use std::net::IpAddr;

use ipnet::IpNet;

use super::networks::NetworkMap;

#[derive(Debug)]
pub struct AddressRules {
    pub trusted_proxies: NetworkMap<()>,
    /// In lower case.
    pub header: String,
    pub ipv6_prefix: u8,
}

impl AddressRules {
    pub fn trusts(&self, peer: IpAddr) -> bool {
        self.trusted_proxies.holds(peer)
    }
}

/// The range that shares a counter with `address`.
pub fn counted(address: IpAddr, ipv6_prefix: u8) -> IpNet {
    let range = address.is_ipv6().then(|| IpNet::new(address, ipv6_prefix).ok()).flatten();
    range.map_or(address.into(), |range| range.trunc())
}

/// An address that may come with quotes, brackets, a zone or a port.
pub fn parse_node(node: &str) -> Option<IpAddr> {
    let node = node.trim().trim_matches('"');
    let without_zone = |text: &str| text.split('%').next()?.parse().ok();
    let without_extras = || match node.strip_prefix('[') {
        Some(bracketed) => without_zone(bracketed.split_once(']')?.0),
        None => without_zone(node).or_else(|| without_zone(node.rsplit_once(':')?.0)),
    };
    node.parse().ok().or_else(without_extras).map(|address: IpAddr| address.to_canonical())
}
