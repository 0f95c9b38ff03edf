//! The header in which a TCP load balancer names the real client: PROXY protocol, versions 1 and 2.

use std::io;
use std::net::IpAddr;

use bytes::Buf;
use ppp::{PartialResult, v1, v2};

use super::wire::Wire;

const V1_START: &[u8] = b"PROXY ";
const V1_MAX_BYTES: usize = 107;
const V2_LOCAL: u8 = 0x20;

#[derive(Debug, PartialEq, Eq)]
enum Header {
    Incomplete,
    Malformed,
    /// Its length, which is 0 if there is no header, and the client if it names one.
    Read(usize, Option<IpAddr>),
}

/// Takes the header off the front, if there is one. Health checks often come without.
pub async fn read(wire: &Wire) -> io::Result<Option<IpAddr>> {
    loop {
        let header = parse(&wire.line().early);
        match header {
            Header::Incomplete => wire.read_ahead().await?,
            Header::Malformed => return Err(io::ErrorKind::InvalidData.into()),
            Header::Read(length, client) => {
                wire.line().early.advance(length);
                return Ok(client.map(|client| client.to_canonical()));
            }
        }
    }
}

fn parse(bytes: &[u8]) -> Header {
    if bytes.starts_with(V1_START) {
        let Some(end) = bytes.iter().take(V1_MAX_BYTES).position(|byte| *byte == b'\n') else {
            return if bytes.len() < V1_MAX_BYTES { Header::Incomplete } else { Header::Malformed };
        };
        return match v1::Header::try_from(&bytes[..=end]).map(|header| header.addresses) {
            Ok(v1::Addresses::Tcp4(pair)) => Header::Read(end + 1, Some(pair.source_address.into())),
            Ok(v1::Addresses::Tcp6(pair)) => Header::Read(end + 1, Some(pair.source_address.into())),
            Ok(v1::Addresses::Unknown) => Header::Read(end + 1, None),
            Err(_) => Header::Malformed,
        };
    }
    if let Some(rest) = bytes.strip_prefix(v2::PROTOCOL_PREFIX) {
        // The family of a LOCAL header means nothing, but the parser would want addresses of that size.
        if let [V2_LOCAL, _, high, low, after @ ..] = rest {
            let unread = after.len().checked_sub(u16::from_be_bytes([*high, *low]).into());
            return unread.map_or(Header::Incomplete, |unread| Header::Read(bytes.len() - unread, None));
        }
        return match v2::Header::try_from(bytes) {
            Ok(header) => Header::Read(header.len(), v2_client(&header)),
            Err(error) if error.is_incomplete() => Header::Incomplete,
            Err(_) => Header::Malformed,
        };
    }
    if V1_START.starts_with(bytes) || v2::PROTOCOL_PREFIX.starts_with(bytes) {
        Header::Incomplete
    } else {
        Header::Read(0, None)
    }
}

fn v2_client(header: &v2::Header<'_>) -> Option<IpAddr> {
    match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(pair)) => Some(pair.source_address.into()),
        (v2::Command::Proxy, v2::Addresses::IPv6(pair)) => Some(pair.source_address.into()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn a_header_is_incomplete_until_its_last_byte(client: [u8; 4], binary: bool, rest in ".{0,9}") {
            let address = IpAddr::from(client);
            let header = match binary {
                true => [v2::PROTOCOL_PREFIX, &[0x21, 0x11, 0, 12], &client, &[127, 0, 0, 1, 0, 1, 0, 2]].concat(),
                false => format!("PROXY TCP4 {address} 127.0.0.1 1 2\r\n").into_bytes(),
            };
            prop_assert!((0..header.len()).all(|length| parse(&header[..length]) == Header::Incomplete));
            prop_assert_eq!(parse(&[&header, rest.as_bytes()].concat()), Header::Read(header.len(), Some(address)));
        }

        #[test]
        fn noise_never_claims_more_than_there_is(binary: bool, noise in "(TCP4|UNKNOWN|[ \r\n1.é!\0]){0,12}") {
            let bytes = [if binary { v2::PROTOCOL_PREFIX } else { V1_START }, noise.as_bytes()].concat();
            prop_assert!(!matches!(parse(&bytes), Header::Read(length, _) if length > bytes.len()));
        }
    }
}
