//! Where to listen and what to connect to.

use std::net::{Ipv4Addr, SocketAddr};

use percent_encoding::percent_decode_str;

use crate::base::invalid::{Fault, Parsed, not_a};
use crate::base::tls::Trust;
use crate::config::Setup;
use crate::config::routes::{Place, Upstream};
use crate::config::settings::{RedisSettings, Topology};

pub fn listen(text: &str) -> Parsed<SocketAddr> {
    let short = || match text.split_once(':') {
        Some(("", port)) => Some((Ipv4Addr::UNSPECIFIED, port.parse().ok()?).into()),
        Some(("localhost", port)) => Some((Ipv4Addr::LOCALHOST, port.parse().ok()?).into()),
        Some(_) => None,
        None => Some((Ipv4Addr::LOCALHOST, text.parse().ok()?).into()),
    };
    let address = text.parse().ok().or_else(short);
    address.ok_or_else(|| not_a(text, "an address and port", "write it like 127.0.0.1:8080 or [::]:8080"))
}

pub fn upstream(text: &str, setup: &Setup) -> Parsed<Upstream> {
    let usage = "write http://HOST:PORT, https://HOST, unix:PATH or builtin:echo";
    let at = |place| Upstream { place, base_path: String::new() };
    let (tls, rest) = match text.split_once(':') {
        Some(("builtin", "echo")) => return Ok(at(Place::Echo)),
        Some(("unix", path)) if !path.is_empty() => {
            return Ok(at(Place::Unix(setup.path(path.strip_prefix("//").unwrap_or(path)))));
        }
        _ if text.contains('@') => return Err(Fault::TypeError.because("an upstream takes no user or password", usage)),
        Some((scheme @ ("http" | "https"), rest)) if rest.starts_with("//") => (scheme == "https", &rest[2..]),
        _ => return Err(not_a(text, "an upstream", usage)),
    };
    let (authority, base_path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let base_path = base_path.trim_end_matches('/').to_owned();
    if rest.contains(['?', '#', '*', ',']) || format!("{base_path}/").parse::<http::uri::PathAndQuery>().is_err() {
        let remedy = "give a host and at most a plain path; put several upstreams in a list";
        return Err(Fault::TypeError.because("an upstream takes no query, pattern or space", remedy));
    }
    let (host, port) =
        host_and_port(authority, if tls { 443 } else { 80 }).ok_or_else(|| not_a(text, "an upstream", usage))?;
    Ok(Upstream { place: Place::Tcp { host, port, tls }, base_path })
}

/// The password may be percent-encoded or written as it is. The errors do not repeat the text, which may hold one.
pub fn redis(text: &str) -> Parsed<RedisSettings> {
    let wrong = |cause: &str| {
        let usage =
            "write redis://HOST:PORT, redis+sentinel://H1,H2/NAME or redis+cluster://H1,H2, with rediss for TLS";
        Fault::TypeError.because(cause, usage)
    };
    let (scheme, rest) = text.split_once("://").ok_or_else(|| wrong("this is not a Redis address"))?;
    let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
    let (username, password) = credentials.split_once(':').unwrap_or(("", credentials));
    let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
    // Services that run Valkey hand out URLs under its name.
    let scheme = scheme.replacen("valkey", "redis", 1);
    let (transport, kind) = scheme.split_once('+').unwrap_or((&scheme, ""));
    let (topology, default_port, database) = match (transport, kind) {
        ("redis" | "rediss", "") if !hosts.contains(',') => (Topology::Single, 6379, path),
        ("redis" | "rediss", "cluster") if matches!(path, "" | "0") => (Topology::Cluster, 6379, ""),
        ("redis" | "rediss", "sentinel") if !path.is_empty() => {
            let (name, database) = path.split_once('/').unwrap_or((path, ""));
            (Topology::Sentinel(name.to_owned()), 26379, database)
        }
        _ => return Err(wrong("the scheme is unknown, or does not fit the hosts and path after it")),
    };
    let decoded = |text: &str| (!text.is_empty()).then(|| percent_decode_str(text).decode_utf8_lossy().into_owned());
    let hosts = hosts.split(',').map(|host| host_and_port(host.trim(), default_port)).collect::<Option<_>>();
    let database = if database.is_empty() { Ok(0) } else { database.parse::<u16>() };
    Ok(RedisSettings {
        topology,
        hosts: hosts.ok_or_else(|| wrong("a host or port is not valid"))?,
        database: database.map_err(|_| wrong("the database is not a number"))?.into(),
        username: decoded(username),
        password: decoded(password),
        sentinel_username: None,
        sentinel_password: None,
        tls: (transport == "rediss").then(Trust::default),
    })
}

fn host_and_port(text: &str, default_port: u16) -> Option<(String, u16)> {
    let authority: http::uri::Authority = text.parse().ok()?;
    let port = if authority.host() == text { default_port } else { authority.port_u16()? };
    let host = authority.host().trim_matches(['[', ']']);
    (!host.is_empty() && port > 0).then(|| (host.to_owned(), port))
}

#[cfg(test)]
mod tests {
    use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn each_topology_has_its_defaults() {
        let sentinel = redis("rediss+sentinel://a,[::1]:7/main/2").unwrap();
        assert_eq!(sentinel.hosts, [("a".to_owned(), 26379), ("::1".to_owned(), 7)]);
        assert_eq!((sentinel.topology, sentinel.database), (Topology::Sentinel("main".to_owned()), 2));
        assert!(sentinel.tls.is_some());
        assert!(
            ["redis://a,b", "redis+sentinel://a", "redis://a:99999", "a:1"].iter().all(|text| redis(text).is_err())
        );
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn a_password_may_hold_anything(password in "[a@:/#?,]{1,9}") {
            for written in [password.clone(), utf8_percent_encode(&password, NON_ALPHANUMERIC).to_string()] {
                let found = redis(&format!("redis://ann:{written}@host/3")).unwrap();
                prop_assert_eq!((found.username.as_deref(), found.password.as_ref()), (Some("ann"), Some(&password)));
                prop_assert_eq!((&found.hosts[..], found.database), (&[("host".to_owned(), 6379)][..], 3));
            }
        }
    }
}
