//! Address ranges, and maps from them.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net, Ipv4Subnets, Ipv6Net, Ipv6Subnets};
use prefix_trie::PrefixMap;

use crate::base::invalid::{Fault, Parsed, not_a, quoted};

/// An address, or a range with a prefix length or a netmask. Host bits are dropped, and IPv4-mapped IPv6 becomes IPv4.
pub fn parse(text: &str) -> Parsed<IpNet> {
    let (address, mask) = text.split_once('/').map_or((text, None), |(address, mask)| (address, Some(mask)));
    let address: IpAddr =
        address.trim().trim_matches(['[', ']']).parse().map_err(|_| {
            not_a(text, "an address or range", "write it like 192.0.2.1, 192.0.2.0/24 or 2001:db8::/32")
        })?;
    let longest = IpNet::from(address).prefix_len();
    let length = mask.map_or(Some(longest), |mask| prefix_length(mask.trim(), address));
    let network = length.and_then(|length| match address.to_canonical() {
        v4 @ IpAddr::V4(_) if address.is_ipv6() && length >= 96 => IpNet::new(v4, length - 96).ok(),
        _ => IpNet::new(address, length).ok(),
    });
    network.map(|network| network.trunc()).ok_or_else(|| {
        let cause = format!("{} has an invalid mask", quoted(text));
        Fault::InvalidCidrMask.because(cause, format!("use a prefix length from 0 to {longest}"))
    })
}

fn prefix_length(mask: &str, address: IpAddr) -> Option<u8> {
    let netmask = || ipnet::ipv4_mask_to_prefix(mask.parse().ok().filter(|_| address.is_ipv4())?).ok();
    mask.parse().ok().or_else(netmask)
}

/// The fewest ranges that hold exactly `first-last`. `None` for any other text.
pub fn parse_span(text: &str) -> Option<Vec<IpNet>> {
    let (first, last) = text.split_once(['-', '–'])?;
    let ranges: Vec<IpNet> = match (first.trim().parse().ok()?, last.trim().parse().ok()?) {
        (IpAddr::V4(first), IpAddr::V4(last)) => Ipv4Subnets::new(first, last, 0).map(IpNet::V4).collect(),
        (IpAddr::V6(first), IpAddr::V6(last)) => Ipv6Subnets::new(first, last, 0).map(IpNet::V6).collect(),
        _ => return None,
    };
    (!ranges.is_empty()).then_some(ranges)
}

/// A single address is shown without its mask.
pub fn format(network: IpNet) -> String {
    if network.prefix_len() == network.max_prefix_len() { network.addr().to_string() } else { network.to_string() }
}

#[derive(Debug)]
pub struct NetworkMap<T> {
    v4: PrefixMap<Ipv4Net, u32>,
    v6: PrefixMap<Ipv6Net, u32>,
    entries: Vec<(IpNet, T)>,
}

impl<T> Default for NetworkMap<T> {
    fn default() -> Self {
        Self { v4: PrefixMap::new(), v6: PrefixMap::new(), entries: Vec::new() }
    }
}

impl<T> NetworkMap<T> {
    /// The value for exactly this range, made by `make` if there is none yet.
    pub fn entry(&mut self, network: IpNet, make: impl FnOnce() -> T) -> &mut T {
        let next = self.entries.len() as u32;
        let index = match network {
            IpNet::V4(v4) => *self.v4.entry(v4).or_insert(next),
            IpNet::V6(v6) => *self.v6.entry(v6).or_insert(next),
        };
        if index == next {
            self.entries.push((network, make()));
        }
        &mut self.entries[index as usize].1
    }

    pub fn get(&self, network: IpNet) -> Option<&T> {
        let index = match network {
            IpNet::V4(v4) => self.v4.get(&v4),
            IpNet::V6(v6) => self.v6.get(&v6),
        };
        index.map(|index| &self.entries[*index as usize].1)
    }

    /// Visits every range that holds `address`, widest first.
    pub fn each_holding<'a>(&'a self, address: IpAddr, mut visit: impl FnMut(IpNet, &'a T)) {
        let mut visit = |index: &u32| {
            let (network, value) = &self.entries[*index as usize];
            visit(*network, value);
        };
        match address {
            _ if self.entries.is_empty() => {}
            IpAddr::V4(v4) => self.v4.cover(&v4.into()).for_each(|(_, index)| visit(index)),
            IpAddr::V6(v6) => self.v6.cover(&v6.into()).for_each(|(_, index)| visit(index)),
        }
    }

    /// The narrowest range that holds `address` and that `counts` accepts.
    pub fn narrowest(&self, address: IpAddr, counts: impl Fn(&T) -> bool) -> Option<(IpNet, &T)> {
        let mut found = None;
        self.each_holding(address, |network, value| {
            if counts(value) {
                found = Some((network, value));
            }
        });
        found
    }

    pub fn holds(&self, address: IpAddr) -> bool {
        self.narrowest(address, |_| true).is_some()
    }

    /// In the order they were added.
    pub fn entries(&self) -> &[(IpNet, T)] {
        &self.entries
    }
}

impl FromIterator<IpNet> for NetworkMap<()> {
    fn from_iter<I: IntoIterator<Item = IpNet>>(networks: I) -> Self {
        let mut set = Self::default();
        networks.into_iter().for_each(|network| *set.entry(network, || ()));
        set
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn ranges_are_made_canonical() {
        assert_eq!(parse("10.1.2.3/8").map(format).as_deref(), Ok("10.0.0.0/8"));
        assert_eq!(parse("::ffff:192.0.2.1").map(format).as_deref(), Ok("192.0.2.1"));
        assert_eq!(parse("::ffff:192.0.2.1/120").map(format).as_deref(), Ok("192.0.2.0/24"));
        assert_eq!(parse("10.1.2.3/255.255.0.0").map(format).as_deref(), Ok("10.1.0.0/16"));
        assert_eq!(parse("10.1.2.3/255.0.255.0").unwrap_err().fault, Fault::InvalidCidrMask);
        assert_eq!(parse_span("255.255.255.254-255.255.255.255"), Some(vec![parse("255.255.255.254/31").unwrap()]));
        assert_eq!(parse("10.0.0.0/33").unwrap_err().fault, Fault::InvalidCidrMask);
        assert_eq!(parse("10.0.0/8").unwrap_err().fault, Fault::TypeError);
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn a_span_holds_its_ends_and_what_is_between(first: u8, last: u8, probe: u8) {
            let ranges = parse_span(&format!("10.0.0.{first} - 10.0.0.{last}"));
            prop_assert_eq!(ranges.is_some(), first <= last);
            let holds = ranges.iter().flatten().any(|range| range.contains(&IpAddr::from([10, 0, 0, probe])));
            prop_assert_eq!(holds, (first..=last).contains(&probe));
        }

        #[test]
        fn the_narrowest_range_is_the_one_a_scan_finds(ranges in prop::collection::vec((any::<u8>(), 22..=32u8), 0..30), last: u8) {
            let ranges: Vec<_> = ranges.iter().map(|(last, mask)| parse(&format!("10.0.0.{last}/{mask}")).unwrap()).collect();
            let address = IpAddr::from([10, 0, 0, last]);
            let scanned = ranges.iter().filter(|range| range.contains(&address)).max_by_key(|range| range.prefix_len());
            let set: NetworkMap<()> = ranges.iter().copied().collect();
            prop_assert_eq!(set.narrowest(address, |()| true).map(|(range, ())| range), scanned.copied());
        }
    }
}
