//! Lines of words and quoted fields. Each format is read outward from its time, so that a prefix does not matter.

use jiff::Timestamp;
use jiff::fmt::strtime;
use jiff::tz::Offset;

use crate::base::dates;
use crate::identity::address::parse_node;
use crate::replay::entry::{CLIENT_LEFT, Entry};

/// Of those that a prefix may hold before the one around the time.
const MAX_BRACKETS: usize = 8;

pub fn read(line: &str, stamps: &mut Stamps) -> Option<Entry> {
    let (before, request) = split_at(line, b'"')?;
    let Some((who, stamp)) = before.strip_suffix("] ").and_then(|bracketed| bracketed.rsplit_once('[')) else {
        return haproxy(before, request, stamps).or_else(|| load_balancer(before, request));
    };
    let time = stamps.read(stamp)?;
    // Only Envoy begins its time with the year, and follows the status with flags and more words.
    let by_envoy = stamp.as_bytes().get(4).filter(|byte| **byte == b'-').and_then(|_| envoy(time, request));
    by_envoy.or_else(|| common(time, who, request))
}

/// Remembers the last time that it read, since a busy log repeats it line after line.
#[derive(Default)]
pub struct Stamps {
    last: String,
    time: u64,
}

impl Stamps {
    fn read(&mut self, stamp: &str) -> Option<u64> {
        if self.last != stamp || stamp.is_empty() {
            let usual = strtime::parse("%d/%b/%Y:%H:%M:%S %z", stamp).and_then(|parts| parts.to_timestamp());
            // HAProxy names no zone.
            let zoneless = |_| Offset::UTC.to_timestamp(strtime::parse("%d/%b/%Y:%H:%M:%S%.f", stamp)?.to_datetime()?);
            self.time = dates::millis(usual.or_else(|_| stamp.parse()).or_else(zoneless).ok()?);
            stamp.clone_into(&mut self.last);
        }
        Some(self.time)
    }
}

/// `shop.test:443 192.0.2.1 - user [time] "GET / HTTP/1.1" 200 12 "referer" "agent" "forwarded for"`, where the host
/// and the last three fields are optional.
fn common(time: u64, who: &str, request: &str) -> Option<Entry> {
    let (request, rest) = until_quote(request)?;
    let (method, target) = method_and_target(request)?;
    let (host, client) = host_and_client(who)?;
    let status = rest.trim_ascii_start().get(..3)?.parse().ok()?;
    let mut entry = Entry::new(time, client, method, target, status)?.at_host(host);
    if target.contains('\\') {
        entry.target = target.replace("\\x", "%").into();
    }
    // Traefik has a router's name there.
    let third_quoted = || quoted(quoted(quoted(rest)?.1)?.1).map(|(field, _)| field);
    let ends_in_address = |hops: &&str| hops.rsplit(',').next().and_then(parse_node).is_some();
    entry.forwarded_for = third_quoted().filter(ends_in_address).unwrap_or_default().into();
    Some(entry)
}

/// The client is the address before the dash that nearly every server writes for the identity.
fn host_and_client(who: &str) -> Option<(&str, &str)> {
    let (first, after_first) = split_at(who, b' ')?;
    if after_first.starts_with("- ") {
        return Some(("", first));
    }
    let words: Vec<&str> = who.split_ascii_whitespace().collect();
    let before_dash = (1..words.len()).filter(|at| words[*at] == "-").map(|at| at - 1);
    let mut places = before_dash.chain(words.len().checked_sub(3)).chain([0]);
    let at = places.find(|at| words.get(*at).copied().and_then(parse_node).is_some())?;
    let is_host = |word: &&str| word.split_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    Some((words[..at].last().copied().filter(is_host).unwrap_or(""), words[at]))
}

/// `[time] "GET / HTTP/1.1" 200 - 0 12 4 3 "forwarded for" "agent" "id" "host" "upstream"`. Istio adds three fields
/// after the flags and six at the end. Envoy escapes no quotes, so the host is found from the end.
fn envoy(time: u64, request: &str) -> Option<Entry> {
    let [method, target, _protocol, status, rest] = first_words(request)?;
    let (words, mut fields) = split_at(rest, b'"')?;
    if words.starts_with(|first: char| first.is_ascii_digit()) || words.split_ascii_whitespace().count() < 3 {
        return None;
    }
    if words.split_ascii_whitespace().count() != 5 {
        fields = split_at(split_at(fields, b'"')?.1, b'"')?.1;
    }
    let mut from_end = fields.rsplit('"');
    let (by_istio, host) = (from_end.next()?, from_end.nth(2)?);
    let hops = match split_at(fields, b'"')?.0 {
        "-" => by_istio.split_ascii_whitespace().nth(3)?,
        hops => hops,
    };
    let status = if status == "0" { CLIENT_LEFT } else { status.parse().ok()? };
    Some(Entry::new(time, hops, method, target, status)?.at_host(host))
}

/// `192.0.2.1:50312 [time] frontend backend/server 0/0/1/3/4 200 12 - - ---- 2/2/1/1/0 0/0 "GET / HTTP/1.1"`
fn haproxy(before: &str, request: &str, stamps: &mut Stamps) -> Option<Entry> {
    let (method, target) = method_and_target(split_at(request, b'"')?.0)?;
    before.match_indices(" [").take(MAX_BRACKETS).find_map(|(at, _)| {
        let (stamp, rest) = before[at + 2..].split_once("] ")?;
        let [_frontend, _backend, _timers, status, _] = first_words(rest)?;
        let status = if status == "-1" { CLIENT_LEFT } else { status.parse().ok()? };
        let client = without_port(before[..at].rsplit(' ').next()?)?;
        Entry::new(stamps.read(stamp)?, client, method, &target.replace('#', "%"), status)
    })
}

/// `http time name 192.0.2.1:50312 target 0.0 0.0 0.0 200 200 90 12 "GET http://shop.test:80/ HTTP/1.1"`, from AWS.
fn load_balancer(before: &str, request: &str) -> Option<Entry> {
    let mut from_end = before.split_ascii_whitespace().rev();
    let (status, client, stamp) = (from_end.nth(3)?, from_end.nth(4)?, from_end.nth(1)?);
    let (method, url) = method_and_target(until_quote(request)?.0)?;
    let (_, named) = url.split_once("://")?;
    let (host, target) = named.split_at(named.find('/')?);
    let status = if matches!(status, "460" | "-") { CLIENT_LEFT } else { status.parse().ok()? };
    let time = dates::millis(stamp.parse::<Timestamp>().ok()?);
    Some(Entry::new(time, without_port(client)?, method, target, status)?.at_host(host))
}

/// These servers put no brackets around an IPv6 address.
fn without_port(node: &str) -> Option<&str> {
    node.rsplit_once(':').map(|(address, _)| address)
}

fn method_and_target(request: &str) -> Option<(&str, &str)> {
    let (method, rest) = split_at(request, b' ')?;
    Some((method, split_at(rest, b' ').map_or(rest, |(target, _)| target)))
}

/// The last is all that follows the others.
fn first_words<const N: usize>(text: &str) -> Option<[&str; N]> {
    text.splitn(N, ' ').collect::<Vec<_>>().try_into().ok()
}

fn split_at(text: &str, separator: u8) -> Option<(&str, &str)> {
    memchr::memchr(separator, text.as_bytes()).map(|at| (&text[..at], &text[at + 1..]))
}

/// The next field in quotes, and what follows it.
fn quoted(text: &str) -> Option<(&str, &str)> {
    until_quote(split_at(text, b'"')?.1)
}

/// Apache puts a backslash before a quote inside a field.
fn until_quote(inside: &str) -> Option<(&str, &str)> {
    let is_escaped = |at: &usize| inside[..*at].bytes().rev().take_while(|byte| *byte == b'\\').count() % 2 == 1;
    let end = memchr::memchr_iter(b'"', inside.as_bytes()).find(|at| !is_escaped(at))?;
    Some((&inside[..end], &inside[end + 1..]))
}
