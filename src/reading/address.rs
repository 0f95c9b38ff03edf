//! The caller's address, as far as trusted proxies can vouch for it.

use std::net::IpAddr;

use http::HeaderMap;

use super::Ambiguous;
use crate::base::fields::Fields;
use crate::identity::address::{AddressRules, parse_node};

/// Further hops are the caller's own invention, or a loop.
const MAX_HOPS: usize = 64;
const UNCLEAR: Ambiguous = Ambiguous("The Forwarded header does not name one caller");

/// For a trusted `peer`. Reads hops from the right, where our own proxies wrote them, up to the first that is not ours.
pub fn resolve(rules: &AddressRules, peer: IpAddr, fields: &HeaderMap) -> Result<IpAddr, Ambiguous> {
    let (mut address, mut hops) = (peer, 0);
    for mut line in fields.all(&rules.header).rev() {
        while !line.is_empty() {
            let node = match rules.header.as_str() {
                "forwarded" => take_forwarded_for(&mut line)?,
                "cloudfront-viewer-address" => take_last(&mut line, b',').map(without_port),
                _ => take_last(&mut line, b','),
            };
            let Some(node) = node else { continue };
            let Some(next) = str::from_utf8(node).ok().and_then(parse_node) else { return Ok(address) };
            address = next;
            hops += 1;
            if !rules.trusts(address) || hops == MAX_HOPS {
                return Ok(address);
            }
        }
    }
    Ok(address)
}

/// Takes the last item off a list, and gives it unless it is blank.
fn take_last<'a>(line: &mut &'a [u8], separator: u8) -> Option<&'a [u8]> {
    let start = line.iter().rposition(|byte| *byte == separator);
    let item = line[start.map_or(0, |at| at + 1)..].trim_ascii();
    *line = &line[..start.unwrap_or(0)];
    (!item.is_empty()).then_some(item)
}

/// CloudFront always ends the address with a port, and puts no brackets round IPv6.
fn without_port(mut node: &[u8]) -> &[u8] {
    if node.contains(&b':') {
        take_last(&mut node, b':');
    }
    node
}

/// Takes the last element off a `Forwarded` line and gives its `for`, which is empty if it has none.
///
/// It goes backwards, so that a quote that the caller left open cannot swallow what the proxy added.
fn take_forwarded_for<'a>(line: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Ambiguous> {
    let (mut node, mut is_blank) = (None, true);
    loop {
        let start = start_of_last_pair(line)?;
        let (pair, separator) = (line[start..].trim_ascii(), start.checked_sub(1).map(|at| line[at]));
        *line = &line[..start.saturating_sub(1)];
        is_blank &= pair.is_empty();
        if let Some(equals) = pair.iter().position(|byte| *byte == b'=')
            && pair[..equals].trim_ascii().eq_ignore_ascii_case(b"for")
        {
            if node.is_some() {
                return Err(UNCLEAR);
            }
            node = Some(&pair[equals + 1..]);
        }
        if separator != Some(b';') {
            return Ok((!is_blank).then(|| node.unwrap_or_default()));
        }
    }
}

fn start_of_last_pair(line: &[u8]) -> Result<usize, Ambiguous> {
    let mut is_quoted = false;
    for (at, byte) in line.iter().enumerate().rev() {
        match byte {
            b'"' if is_quoted && line[..at].ends_with(b"\\") => {}
            b'"' => is_quoted = !is_quoted,
            b',' | b';' if !is_quoted => return Ok(at + 1),
            _ => {}
        }
    }
    if is_quoted { Err(UNCLEAR) } else { Ok(0) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn resolved(header: &str, lines: &[&str]) -> String {
        let trusted_proxies = ["127.0.0.0/8", "10.0.0.0/8"].iter().map(|range| range.parse().unwrap()).collect();
        let rules = AddressRules { trusted_proxies, header: header.to_owned(), ipv6_prefix: 64 };
        let mut fields = HeaderMap::new();
        lines.iter().for_each(|line| fields.add(header.parse().unwrap(), line));
        resolve(&rules, [127, 0, 0, 1].into(), &fields).map_or("ambiguous".to_owned(), |address| address.to_string())
    }

    #[test]
    fn hops_are_read_from_the_right() {
        let cases: [(&[&str], &str); 9] = [
            (&["198.51.100.9, 192.0.2.1:5001", "10.0.0.1"], "192.0.2.1"),
            (&["::ffff:192.0.2.1"], "192.0.2.1"),
            (&["[2001:db8::7]:4711"], "2001:db8::7"),
            (&["2001:db8:0:1:2:3:4:5:46532"], "2001:db8:0:1:2:3:4:5"),
            (&["fe80::1%eth0"], "fe80::1"),
            (&["10.0.0.3, 10.0.0.2"], "10.0.0.3"),
            (&["192.0.2.1, garbage, 10.0.0.2"], "10.0.0.2"),
            (&["invalid-ip"], "127.0.0.1"),
            (&[""], "127.0.0.1"),
        ];
        for (lines, address) in cases {
            assert_eq!(resolved("x-forwarded-for", lines), address, "{lines:?}");
        }
    }

    #[test]
    fn the_forwarded_header_has_its_own_syntax() {
        let cases = [
            (r#"proto=https;For="[2001:db8::7]:4711", for=10.0.0.1"#, "2001:db8::7"),
            ("for=192.0.2.1, for=unknown", "127.0.0.1"),
            (r#"for=192.0.2.1;host="x,for=198.51.100.2""#, "192.0.2.1"),
            (r#"host="x\";for=198.51.100.3\\";for=192.0.2.1"#, "192.0.2.1"),
            (r#"for=192.0.2.1;host="x";for=198.51.100.3;a="""#, "ambiguous"),
            (r#"for=192.0.2.1;host=x""#, "ambiguous"),
        ];
        for (line, address) in cases {
            assert_eq!(resolved("forwarded", &[line]), address, "{line}");
        }
    }

    #[test]
    fn cloudfront_always_adds_a_port() {
        assert_eq!(resolved("cloudfront-viewer-address", &["2001:db8::7:4711"]), "2001:db8::7");
        assert_eq!(resolved("cloudfront-viewer-address", &["192.0.2.1:4711"]), "192.0.2.1");
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn nothing_a_caller_writes_hides_the_hop_after_it(forged in "([ -~]|for=|\"){0,30}") {
            prop_assert_eq!(resolved("x-forwarded-for", &[&format!("{forged}, 192.0.2.1, 10.0.0.1")]), "192.0.2.1");
            let echoed = forged.replace('\\', "\\\\").replace('"', "\\\"");
            prop_assert_eq!(resolved("forwarded", &[&format!("{forged}, for=192.0.2.1;host=\"{echoed}\"")]), "192.0.2.1");
        }
    }
}
