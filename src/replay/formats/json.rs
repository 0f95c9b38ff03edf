//! Lines that are, or end in, a JSON object.

use serde_json::Value;

use crate::base::dates;
use crate::observe::AccessLine;
use crate::replay::entry::{CLIENT_LEFT, Entry, Known};

pub enum Record {
    Request(Entry),
    /// The line that Docker or the journal kept.
    Wrapped(String),
}

/// Where one server puts each fact, as JSON pointers. The first that has a value is taken.
struct Shape {
    /// Only its access lines have this.
    mark: &'static str,
    time: &'static [&'static str],
    address: &'static [&'static str],
    method: &'static str,
    host: &'static [&'static str],
    target: &'static [&'static str],
    status: &'static str,
    /// What it means by a status of 0.
    no_status: u16,
}

const CADDY: Shape = Shape {
    mark: "/size",
    time: &["/ts"],
    address: &["/request/client_ip", "/request/remote_ip", "/request/remote_addr"],
    method: "/request/method",
    host: &["/request/host"],
    target: &["/request/uri"],
    status: "/status",
    no_status: 200,
};

const TRAEFIK: Shape = Shape {
    mark: "/RequestMethod",
    time: &["/StartUTC", "/StartLocal", "/time"],
    address: &["/ClientHost", "/ClientAddr"],
    method: "/RequestMethod",
    host: &["/RequestHost"],
    target: &["/RequestPath"],
    status: "/DownstreamStatus",
    no_status: CLIENT_LEFT,
};

/// With the names of Envoy Gateway, and those of Istio.
const ENVOY: Shape = Shape {
    mark: "/response_code",
    time: &["/start_time"],
    address: &["/x-forwarded-for", "/x_forwarded_for", "/downstream_remote_address"],
    method: "/method",
    host: &["/:authority", "/authority"],
    target: &["/x-envoy-origin-path", "/path"],
    status: "/response_code",
    no_status: CLIENT_LEFT,
};

pub fn read(line: &str) -> Option<Record> {
    let object = &line[line.ends_with('}').then(|| line.find('{'))??..];
    if let Some(entry) = ours(object) {
        return Some(Record::Request(entry));
    }
    let record: Value = serde_json::from_str(object).ok()?;
    match [CADDY, TRAEFIK, ENVOY].iter().find_map(|shape| shape.read(&record)) {
        Some(entry) => Some(Record::Request(entry)),
        None => Some(Record::Wrapped(first(&record, &["/log", "/MESSAGE"])?.as_str()?.to_owned())),
    }
}

fn ours(object: &str) -> Option<Entry> {
    let AccessLine { time, address, method, host, path, client, tier, decision, status, preflight, .. } =
        serde_json::from_str(object).ok()?;
    let known = Known { client: client.map(Into::into), tier: tier.map(Into::into), decision, preflight };
    let entry = Entry::new(dates::millis(time), &address.to_string(), &method, &path, status)?;
    Some(Entry { ours: Some(Box::new(known)), ..entry.at_host(&host) })
}

impl Shape {
    fn read(&self, record: &Value) -> Option<Entry> {
        record.pointer(self.mark)?;
        let text = |pointers| first(record, pointers)?.as_str();
        let status = match record.pointer(self.status)? {
            Value::String(digits) => digits.parse().ok()?,
            number => u16::try_from(number.as_u64()?).ok()?,
        };
        let status = if status == 0 { self.no_status } else { status };
        let (time, method) = (millis(first(record, self.time)?)?, record.pointer(self.method)?.as_str()?);
        let mut entry = Entry::new(time, text(self.address)?, method, text(self.target)?, status)?;
        // Unless Caddy has already looked past the proxy in front, our own trusted proxies decide.
        if first(record, &["/request/remote_ip"]) == first(record, self.address) {
            let hops = record.pointer("/request/headers/X-Forwarded-For").and_then(Value::as_array);
            let hops: Vec<&str> = hops.into_iter().flatten().filter_map(Value::as_str).collect();
            entry.forwarded_for = hops.join(",").into();
        }
        Some(entry.at_host(text(self.host).unwrap_or("")))
    }
}

fn first<'v>(record: &'v Value, pointers: &[&str]) -> Option<&'v Value> {
    pointers.iter().filter_map(|pointer| record.pointer(pointer)).find(|value| !value.is_null() && *value != "-")
}

/// A date, or a count of seconds, milliseconds or nanoseconds, told apart by its size.
fn millis(time: &Value) -> Option<u64> {
    let Some(count) = time.as_f64() else { return Some(dates::millis(time.as_str()?.parse().ok()?)) };
    let millis = match count {
        ..1e11 => count * 1e3,
        1e11..1e14 => count,
        _ => count / 1e6,
    };
    (0.0..1e14).contains(&millis).then_some(millis as u64)
}
