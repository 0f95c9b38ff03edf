//! `upstream`, `[[route]]`, and what `[proxy]` says of upstreams.

use std::time::Duration;

use http::{HeaderName, HeaderValue};

use super::{Reader, addresses, boot, doubts};
use crate::base::clock::DAY;
use crate::base::invalid::{Fault, Parsed, not_a};
use crate::base::tls::Trust;
use crate::base::values::{self, boolean};
use crate::config::format::Row;
use crate::config::format::document::Document;
use crate::config::routes::{HostHeader, Route, Routes, Upstream, UpstreamProtocol, UpstreamSettings};
use crate::config::templates::{Template, Variable};
use crate::policy::{Pattern, Segment};
use crate::reading::fields;

const MAX_UPSTREAMS: usize = 256;
const MAX_HEADERS: usize = 64;

pub fn read(
    reader: &Reader<'_>,
    document: &Document<'_>,
    top: &Row<'_>,
    proxy: &Row<'_>,
    case_sensitive: bool,
) -> Routes {
    let usual = UpstreamSettings {
        protocol: UpstreamProtocol::Auto,
        trust: Trust::default(),
        connect_timeout: Duration::from_secs(5),
        response_timeout: Duration::from_secs(60),
        idle_timeout: Duration::from_secs(4),
        max_age: Duration::from_secs(60),
        body_timeout: Duration::from_secs(60),
        stream_timeout: Duration::from_secs(3600),
    };
    let (usual, mut routes) = (read_settings(reader, proxy, &usual), Routes::default());
    let decides_only = boot::decides_only(top);
    for (row, headers) in document.array_with("route", "headers") {
        if decides_only {
            let cause = "in decision mode nothing is forwarded";
            row.error("", Fault::ConflictingSettings.because(cause, "remove the route, or upstream = \"none\""));
        }
        if !routes.add(read_route(reader, &row, &headers, &usual, case_sensitive)) && row.is_sound() {
            let cause = "an earlier route takes all of its requests";
            row.warn("", Fault::UnreachableRoute.because(cause, "remove it, or put it before that one"));
        }
    }
    if !decides_only && (top.has("upstream") || routes.all().is_empty()) {
        routes.add(plain_route(top, read_upstreams(reader, top), usual));
    }
    routes
}

fn plain_route(row: &Row<'_>, upstreams: Vec<Upstream>, settings: UpstreamSettings) -> Route {
    Route {
        number: 0,
        name: "upstream".to_owned(),
        source: format!("{}:{}", row.file, row.line),
        hosts: Vec::new(),
        endpoint: None,
        upstreams,
        stripped: 0,
        host_header: HostHeader::Keep,
        asks_for_usage: false,
        headers: Vec::new(),
        settings,
    }
}

fn read_route(
    reader: &Reader<'_>,
    row: &Row<'_>,
    headers: &Row<'_>,
    usual: &UpstreamSettings,
    case_sensitive: bool,
) -> Route {
    let mut route = plain_route(row, read_upstreams(reader, row), read_settings(reader, row, usual));
    route.hosts = row.get("host", |text| values::list(text, host)).unwrap_or_default();
    route.endpoint = row.get("endpoint", |text| endpoint(text, case_sensitive));
    route.endpoint.iter().for_each(|pattern| doubts::about_endpoint(row, pattern));
    doubts::about_hosts(row, &route.hosts);
    doubts::about_route_variables(row, headers);
    route.host_header = row.get("host_header", host_header).unwrap_or(HostHeader::Keep);
    route.asks_for_usage = row.get("ask_for_usage", boolean) == Some(true);
    route.headers = read_headers(reader, headers);
    let matched = [row.text("host"), row.text("endpoint").or(Some("*"))];
    route.name = matched.into_iter().flatten().collect::<Vec<_>>().join(" ");
    if row.get("strip_prefix", boolean) == Some(true) {
        let segments = route.endpoint.iter().flat_map(|pattern| &pattern.segments);
        route.stripped = segments.take_while(|segment| matches!(segment, Segment::Literal(_))).count();
        if route.stripped == 0 && row.is_sound() {
            let remedy = "give the route an endpoint such as /orders/*";
            row.error("strip_prefix", Fault::ConflictingSettings.because("there is no prefix to strip", remedy));
        }
    }
    // A running gateway only warns of unusable files, since it has good ones in hand. For a new route it has none.
    let own_authority = Trust { ca: route.settings.trust.ca.clone(), identity: None };
    if reader.setup.is_running
        && row.has("upstream_ca")
        && let Err(error) = own_authority.client_config()
    {
        row.error("upstream_ca", Fault::FileError.because(format!("{error:#}"), "give a PEM file"));
    }
    row.refuse_unknown(&["headers"]);
    route
}

fn read_upstreams(reader: &Reader<'_>, row: &Row<'_>) -> Vec<Upstream> {
    let members = row.members("upstream");
    let all = |text: &str| match &members {
        Some(members) if !(1..=MAX_UPSTREAMS).contains(&members.len()) => {
            Err(Fault::RangeError.because(format!("the list has {} upstreams", members.len()), "give 1 to 256"))
        }
        Some(members) => members.iter().map(|member| addresses::upstream(member, reader.setup)).collect(),
        None => addresses::upstream(text, reader.setup).map(|upstream| vec![upstream]),
    };
    row.require("upstream", all).unwrap_or_default()
}

fn read_settings(reader: &Reader<'_>, row: &Row<'_>, usual: &UpstreamSettings) -> UpstreamSettings {
    doubts::about_durations(row);
    let wait =
        |name, usual| row.get(name, |text| values::duration(text, 1..=30 * DAY)).map_or(usual, Duration::from_millis);
    let own = boot::trust(reader, row, "upstream_ca", Some(["upstream_cert", "upstream_key"]));
    UpstreamSettings {
        protocol: row.get("upstream_protocol", values::variant).unwrap_or(usual.protocol),
        trust: Trust { ca: own.ca.or(usual.trust.ca.clone()), identity: own.identity.or(usual.trust.identity.clone()) },
        connect_timeout: wait("connect_timeout", usual.connect_timeout),
        response_timeout: wait("response_timeout", usual.response_timeout),
        idle_timeout: wait("upstream_idle_timeout", usual.idle_timeout),
        max_age: wait("upstream_max_age", usual.max_age),
        body_timeout: wait("body_timeout", usual.body_timeout),
        stream_timeout: wait("stream_timeout", usual.stream_timeout),
    }
}

fn read_headers(reader: &Reader<'_>, row: &Row<'_>) -> Vec<(HeaderName, Template)> {
    if row.cells.len() > MAX_HEADERS {
        row.error("", Fault::RangeError.because(format!("there are {} headers", row.cells.len()), "give at most 64"));
    }
    let mut headers: Vec<(HeaderName, Template)> = Vec::new();
    for cell in row.cells.iter().take(MAX_HEADERS) {
        let value = cell.flaw.as_deref().cloned().map_or_else(|| header_value(reader, &cell.text), Err);
        match header_name(cell.name).and_then(|name| Ok((name, value?))) {
            Ok((name, _)) if headers.iter().any(|(earlier, _)| *earlier == name) => {
                row.error(cell.name, Fault::ConflictingSettings.because("the header is given twice", "keep one"));
            }
            Ok(header) => headers.push(header),
            Err(invalid) => row.error(cell.name, invalid),
        }
    }
    headers
}

fn header_name(text: &str) -> Parsed<HeaderName> {
    let name = HeaderName::try_from(text).map_err(|_| not_a(text, "a header's name", "write it like X-Client"))?;
    match name.as_str() {
        "host" => Err(Fault::TypeError.because("Host has a setting of its own", "use host_header")),
        own if fields::is_hop_by_hop(own) || own == "content-length" => {
            Err(Fault::TypeError.because("this header belongs to the connection", "leave it to the gateway"))
        }
        _ => Ok(name),
    }
}

/// The errors repeat nothing of the text.
fn header_value(reader: &Reader<'_>, written: &str) -> Parsed<Template> {
    let text = if written.is_empty() { String::new() } else { reader.reveal(written)? };
    if HeaderValue::from_bytes(text.as_bytes()).is_err() {
        return Err(Fault::TypeError.because("the value holds a control character", "write it on one line"));
    }
    let mut has_unknown = false;
    let template = Template::compile(&text, |_| has_unknown = true);
    let is_known = |variable| matches!(variable, Variable::ClientName | Variable::Tier | Variable::ClientIp);
    if has_unknown || !template.variables().all(is_known) {
        let remedy = "use {{clientName}}, {{tier}} or {{clientIP}}";
        return Err(Fault::UnknownField.because("the value names a variable that routes do not have", remedy));
    }
    Ok(template)
}

fn endpoint(text: &str, case_sensitive: bool) -> Parsed<Pattern> {
    let pattern = Pattern::parse(text, case_sensitive)?;
    if pattern.has_partial_segment() {
        return Err(not_a(text, "a route's endpoint", "make a parameter or * a whole segment"));
    }
    Ok(pattern)
}

fn host(text: &str) -> Parsed<String> {
    let name = text.strip_prefix("*.").unwrap_or(text);
    if !name.parse::<http::uri::Authority>().is_ok_and(|parsed| parsed.host() == name)
        || name.contains('*')
        || name.starts_with('.')
    {
        return Err(not_a(text, "a host", "write it like api.example.com or *.example.com, with no port"));
    }
    Ok(text.trim_start_matches('*').trim_end_matches('.').to_ascii_lowercase())
}

fn host_header(text: &str) -> Parsed<HostHeader> {
    let named =
        text.parse::<http::uri::Authority>().ok().filter(|_| !text.contains('@')).and_then(|_| text.parse().ok());
    match text.to_ascii_lowercase().as_str() {
        "keep" => Ok(HostHeader::Keep),
        "upstream" => Ok(HostHeader::Upstream),
        _ => named
            .filter(|_| values::boolean(text).is_err())
            .map(HostHeader::Named)
            .ok_or_else(|| not_a(text, "a host", "write keep, upstream, or a name like api.example.com")),
    }
}
