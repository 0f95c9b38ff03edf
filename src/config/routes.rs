//! Where requests go: routes by host and path, and the top-level `upstream` for the rest.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use http::{HeaderName, HeaderValue};

use super::templates::Template;
use crate::base::Map;
use crate::base::tls::Trust;
use crate::policy::{Pattern, Segment};
use crate::reading::{fields, path};

/// No name in DNS is longer, so a longer `Host` need not be searched from its start.
const MAX_HOST_BYTES: usize = 254;

#[derive(Clone)]
pub struct Route {
    /// Its position in [`Routes::all`].
    pub number: usize,
    pub name: String,
    /// The file and line.
    pub source: String,
    /// In lower case. A wildcard starts with its dot.
    pub hosts: Vec<String>,
    pub endpoint: Option<Pattern>,
    pub upstreams: Vec<Upstream>,
    /// How many segments `strip_prefix` drops.
    pub stripped: usize,
    pub host_header: HostHeader,
    pub asks_for_usage: bool,
    /// These are secrets.
    pub headers: Vec<(HeaderName, Template)>,
    pub settings: UpstreamSettings,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upstream {
    pub place: Place,
    /// Goes before the target. It is empty, or starts with a slash and does not end with one.
    pub base_path: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    Tcp { host: String, port: u16, tls: bool },
    Unix(PathBuf),
    Echo,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostHeader {
    Keep,
    Upstream,
    Named(HeaderValue),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum UpstreamProtocol {
    Auto,
    Http1,
    Http2,
}

/// What `[proxy]` says of upstreams, and a route may say for itself.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct UpstreamSettings {
    pub protocol: UpstreamProtocol,
    pub trust: Trust,
    pub connect_timeout: Duration,
    pub response_timeout: Duration,
    pub idle_timeout: Duration,
    pub max_age: Duration,
    pub body_timeout: Duration,
    pub stream_timeout: Duration,
}

/// Finds a request's route in time that does not grow with their number. It is empty in decision mode.
#[derive(Default)]
pub struct Routes {
    /// In the order in which they are written, the top-level `upstream` last.
    all: Vec<Route>,
    by_host: Map<String, Tree>,
    for_any_host: Tree,
}

/// A tree of path segments, with the first route for each pattern.
#[derive(Default)]
struct Tree {
    literals: Map<String, Tree>,
    parameter: Option<Box<Tree>>,
    ending_here: Option<Rank>,
    wildcard: Option<Rank>,
}

/// The lowest wins: the longer literal path, and then the route's number.
type Rank = (std::cmp::Reverse<usize>, usize);

impl Routes {
    /// `false` if earlier routes leave it nothing.
    pub fn add(&mut self, route: Route) -> bool {
        let (number, endpoint) = (self.all.len(), route.endpoint.as_ref());
        let mut can_win = route.hosts.is_empty() && self.for_any_host.file(endpoint, number);
        for host in &route.hosts {
            can_win |= self.by_host.entry(host.clone()).or_default().file(endpoint, number);
        }
        self.all.push(Route { number, ..route });
        can_win
    }

    pub fn all(&self) -> &[Route] {
        &self.all
    }

    /// For one reading of a path. A host's own routes come first, then those of its wildcards from the narrowest.
    pub fn find<'h>(&self, host: impl FnOnce() -> &'h str, reading: &str) -> Option<&Route> {
        let search = |tree: &Tree| tree.best(path::segments(reading));
        let by_host = || {
            let host = compact_str::CompactString::from(host()).to_ascii_lowercase();
            let dots = host.match_indices('.').filter(|(at, _)| *at > 0 && host.len() - at <= MAX_HOST_BYTES);
            let names = std::iter::once(host.trim_start_matches('.')).chain(dots.map(|(at, _)| &host[at..]));
            names.filter_map(|name| self.by_host.get(name)).find_map(search)
        };
        let named = if self.by_host.is_empty() { None } else { by_host() };
        named.or_else(|| search(&self.for_any_host)).map(|(_, number)| &self.all[number])
    }
}

impl Tree {
    fn file(&mut self, endpoint: Option<&Pattern>, number: usize) -> bool {
        let segments = endpoint.iter().flat_map(|pattern| &pattern.segments);
        let tree = segments.fold(self, |tree, segment| match segment {
            Segment::Literal(text) => tree.literals.entry(text.clone()).or_default(),
            Segment::Parameter(_) | Segment::Partial(_) => tree.parameter.get_or_insert_default(),
        });
        let is_wildcard = endpoint.is_none_or(|pattern| pattern.wildcard);
        let is_covered = tree.wildcard.is_some();
        let slot = if is_wildcard { &mut tree.wildcard } else { &mut tree.ending_here };
        let rank = (std::cmp::Reverse(endpoint.map_or(0, Pattern::literal_length)), number);
        *slot.get_or_insert(rank) == rank && !is_covered
    }

    fn best<'a>(&self, mut rest: impl Iterator<Item = &'a str> + Clone) -> Option<Rank> {
        if self.literals.is_empty() && self.parameter.is_none() && self.ending_here.is_none() {
            return self.wildcard;
        }
        let deeper = match rest.next() {
            Some(segment) => {
                let children = self.literals.get(segment).into_iter().chain(self.parameter.as_deref());
                children.filter_map(|child| child.best(rest.clone())).min()
            }
            None => self.ending_here,
        };
        deeper.into_iter().chain(self.wildcard).min()
    }
}

impl Route {
    /// Whether the upstream gets another path than was sent.
    pub fn moves_path(&self) -> bool {
        self.stripped > 0 || self.upstreams.iter().any(|upstream| !upstream.base_path.is_empty())
    }

    /// Whether `headers` replaces a field of this name.
    pub fn sets(&self, name: &HeaderName) -> bool {
        self.headers.iter().any(|(own, _)| fields::is_spelling_of(name.as_ref(), own.as_str()))
    }
}

impl Place {
    /// As `Host` gives it, which is without the usual port.
    pub fn authority(&self) -> String {
        let Self::Tcp { host, port, tls } = self else { return "localhost".to_owned() };
        let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
        if *port == if *tls { 443 } else { 80 } { host } else { format!("{host}:{port}") }
    }

    pub fn scheme(&self) -> &'static str {
        if matches!(self, Self::Tcp { tls: true, .. }) { "https" } else { "http" }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { .. } => write!(formatter, "{}://{}", self.scheme(), self.authority()),
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
            Self::Echo => formatter.write_str("builtin:echo"),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn route(host: &str, endpoint: &str) -> Route {
        let wait = Duration::ZERO;
        Route {
            number: 0,
            name: String::new(),
            source: String::new(),
            hosts: Vec::from_iter((!host.is_empty()).then(|| host.to_owned())),
            endpoint: Pattern::parse(endpoint, false).ok(),
            upstreams: Vec::new(),
            stripped: 0,
            asks_for_usage: false,
            host_header: HostHeader::Keep,
            headers: Vec::new(),
            settings: UpstreamSettings {
                protocol: UpstreamProtocol::Auto,
                trust: Trust::default(),
                connect_timeout: wait,
                response_timeout: wait,
                idle_timeout: wait,
                max_age: wait,
                body_timeout: wait,
                stream_timeout: wait,
            },
        }
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn the_tree_finds_what_a_scan_of_all_routes_finds(
            written in prop::collection::vec((r"(\.?([ab]\.){0,2}c)?", r"(/(a|bb|:x)){0,3}(/\*)?"), 1..12),
            host in r"([ab]\.){0,3}c",
            path in "(/(a|bb|c)){1,4}",
        ) {
            let mut routes = Routes::default();
            let reachable: Vec<bool> = written.iter().map(|(host, endpoint)| routes.add(route(host, endpoint))).collect();
            let closeness = |route: &Route| match route.hosts.first() {
                None => Some(0),
                Some(own) if *own == host => Some(usize::MAX),
                Some(own) => (own.starts_with('.') && host.ends_with(own)).then_some(own.len()),
            };
            let rank = |route: &Route| {
                let length = route.endpoint.as_ref().map_or(0, Pattern::literal_length);
                let matches = route.endpoint.as_ref().is_none_or(|pattern| pattern.matches(&path));
                Some((closeness(route).filter(|_| matches)?, length, std::cmp::Reverse(route.number)))
            };
            let best = routes.all().iter().filter_map(rank).max().map(|(.., number)| number.0);
            prop_assert_eq!(routes.find(|| &host, &path).map(|route| route.number), best);
            prop_assert!(best.is_none_or(|number| reachable[number]));
        }
    }
}
