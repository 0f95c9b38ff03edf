//! The caller's address, as far as trusted proxies can vouch for it.

use std::net::IpAddr;

use ipnet::IpNet;

use super::networks::NetworkMap;
use crate::message::Fields;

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

    /// Reads hops from the right, where our own proxies wrote them, and stops at the first that is not ours.
    pub fn resolve(&self, peer: IpAddr, fields: &Fields) -> IpAddr {
        let mut address = peer;
        if !self.trusts(peer) {
            return address;
        }
        let hops = fields.named(&self.header).rev().flat_map(|line| line.rsplit(|byte| *byte == b','));
        for hop in hops.filter(|hop| !hop.trim_ascii().is_empty()) {
            let node = str::from_utf8(hop).ok();
            let node = if self.header == "forwarded" { node.and_then(forwarded_for) } else { node };
            let Some(next) = node.and_then(parse_node) else { break };
            address = next;
            if !self.trusts(address) {
                break;
            }
        }
        address
    }
}

/// The range that shares a counter with `address`.
pub fn counted(address: IpAddr, ipv6_prefix: u8) -> IpNet {
    let range = address.is_ipv6().then(|| IpNet::new(address, ipv6_prefix).ok()).flatten();
    range.map_or(address.into(), |range| range.trunc())
}

/// An address that may come with quotes, brackets or a port.
pub fn parse_node(node: &str) -> Option<IpAddr> {
    let node = node.trim().trim_matches('"');
    let without_port = || match node.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']')?.0.parse().ok(),
        None => node.split_once(':')?.0.parse().ok(),
    };
    node.parse().ok().or_else(without_port).map(|address: IpAddr| address.to_canonical())
}

fn forwarded_for(element: &str) -> Option<&str> {
    let mut pairs = element.split(';').filter_map(|pair| pair.split_once('='));
    pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case("for")).map(|(_, node)| node)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn resolve(header: &str, lines: &[&str]) -> String {
        let trusted_proxies = ["127.0.0.0/8", "10.0.0.0/8"].iter().map(|range| range.parse().unwrap()).collect();
        let rules = AddressRules { trusted_proxies, header: header.to_owned(), ipv6_prefix: 64 };
        let mut fields = Fields::default();
        lines.iter().for_each(|line| fields.push(header, line));
        rules.resolve([127, 0, 0, 1].into(), &fields).to_string()
    }

    #[test]
    fn hops_are_read_from_the_right() {
        let cases: [(&[&str], &str); 7] = [
            (&["198.51.100.9, 192.0.2.1:5001", "10.0.0.1"], "192.0.2.1"),
            (&["::ffff:192.0.2.1"], "192.0.2.1"),
            (&["[2001:db8::7]:4711"], "2001:db8::7"),
            (&["10.0.0.3, 10.0.0.2"], "10.0.0.3"),
            (&["192.0.2.1, garbage, 10.0.0.2"], "10.0.0.2"),
            (&["invalid-ip"], "127.0.0.1"),
            (&[""], "127.0.0.1"),
        ];
        for (lines, address) in cases {
            assert_eq!(resolve("x-forwarded-for", lines), address, "{lines:?}");
        }
    }

    #[test]
    fn the_forwarded_header_has_its_own_syntax() {
        assert_eq!(resolve("forwarded", &[r#"proto=https;For="[2001:db8::7]:4711", for=10.0.0.1"#]), "2001:db8::7");
        assert_eq!(resolve("forwarded", &["for=192.0.2.1, for=unknown"]), "127.0.0.1");
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn nothing_a_caller_writes_hides_the_hop_after_it(forged in "[ -~]{0,40}") {
            prop_assert_eq!(resolve("x-forwarded-for", &[&format!("{forged}, 192.0.2.1, 10.0.0.1")]), "192.0.2.1");
            prop_assert_eq!(resolve("forwarded", &[&format!("{forged}, for=192.0.2.1")]), "192.0.2.1");
        }
    }
}
