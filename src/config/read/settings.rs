//! The settings that a reload applies.

use super::{Reader, boot, doubts, tokens};
use crate::base::clock::{DAY, HOUR, MINUTE, SECOND};
use crate::base::fetch::parse_url;
use crate::base::invalid::{Fault, Parsed, not_a};
use crate::base::values::{self, boolean, choice, duration, header_name, list, number, size};
use crate::config::format::Row;
use crate::config::format::document::Document;
use crate::config::settings::{Alerts, BanRule, Boot, DescribedBy, Headers, Settings, Webhook, WebhookFormat};
use crate::config::{Severity, Tiers};
use crate::identity::address::AddressRules;
use crate::identity::jwt::JwtRules;
use crate::identity::networks;
use crate::limit::{Algorithm, Rate, Rule, Window};
use crate::policy::{Limit, Part, Policy};

const NEWEST_DRAFT: u8 = 12;

/// Also gives the token rules, if any, and the built-in policy for CORS preflights.
pub fn read(
    reader: &Reader<'_>,
    document: &Document<'_>,
    top: &Row<'_>,
    store: &Row<'_>,
    boot: &Boot,
    tiers: &Tiers,
) -> (Settings, Option<JwtRules>, Policy) {
    let [identity, signatures, matching, cors, retention] =
        ["identity", "identity.signatures", "matching", "cors", "retention"].map(|name| document.table(name));
    let jwt = document.has("identity.jwt").then(|| tokens::read(reader, &document.table("identity.jwt"), tiers));
    let (jwt, jwks) = jwt.unzip();
    let body_limit = |row: &Row<'_>, default| row.get("max_body", |text| size(text, 1..=64 << 20)).unwrap_or(default);
    let settings = Settings {
        health_path: own_path(top, "health_path", "/health"),
        quota_path: own_path(top, "quota_path", "/_gateway/quota"),
        contact_email: top.get("contact_email", values::text).unwrap_or_default(),
        require_identity: identity.get("require_identity", boolean).unwrap_or(false),
        api_key_headers: identity
            .get("api_key_header", |text| list(text, header_name))
            .filter(|names| !names.is_empty())
            .unwrap_or_else(|| vec!["x-api-key".to_owned()]),
        address: read_address(&identity, boot),
        jwks: jwks.flatten(),
        case_sensitive: matching.get("case_sensitive", boolean).unwrap_or(false),
        max_inspected_body: body_limit(&matching, 64 << 10),
        max_prompt: matching.get("max_prompt", |text| size(text, 1..=64 << 20)).unwrap_or(8 << 20),
        max_signed_body: body_limit(&signatures, 1 << 20),
        max_signature_age: signatures.get("max_age", |text| duration(text, SECOND..=HOUR)).unwrap_or(5 * MINUTE),
        on_failure: store.get("on_failure", values::variant).unwrap_or_default(),
        headers: read_headers(&document.table("headers")),
        cors_origins: cors.get("origins", |text| list(text, origin)).unwrap_or_default(),
        alerts: read_alerts(reader, &document.table("alerts")),
        bans: document.has("bans").then(|| read_bans(&document.table("bans"))),
        retention: retention.get("days", |text| number(text, 1..=3650)).unwrap_or(30) * DAY,
        described_by: read_decision(&document.table("decision"), boot),
    };
    if jwt.is_some() && settings.api_key_headers.iter().any(|name| name == "authorization") {
        let cause = "tokens and API keys would share the Authorization header";
        identity.error("api_key_header", Fault::ConflictingSettings.because(cause, "give keys another header"));
    }
    doubts::about_header_names(&identity);
    let preflight = preflight_policy(cors.get("preflight_limit", Rate::parse_list));
    identity.refuse_unknown(&["jwt", "signatures"]);
    [signatures, matching, cors, retention].iter().for_each(|row| row.refuse_unknown(&[]));
    (settings, jwt, preflight)
}

/// A path that the gateway answers itself. Empty turns it off.
fn own_path(top: &Row<'_>, name: &'static str, default: &str) -> String {
    let path = |text: &str| {
        if text.starts_with('/') { values::text(text) } else { Err(not_a(text, "a path", "start it with a slash")) }
    };
    if top.text(name).is_some_and(|text| text.contains(['*', '?', ' ', ','])) {
        top.warn(name, Fault::NoEffect.because("it is read as one exact path", "give a path with no pattern or query"));
    }
    top.get(name, path).unwrap_or_else(|| top.text(name).unwrap_or(default).to_owned())
}

fn origin(text: &str) -> Parsed<String> {
    let origin = text.trim_end_matches('/').to_ascii_lowercase();
    let is_origin = origin == "*" || origin.split_once("://").is_some_and(|(_, host)| !host.contains(['/', '*']));
    if is_origin { Ok(origin) } else { Err(not_a(text, "an origin", "write it like https://app.example.com, or *")) }
}

fn read_address(row: &Row<'_>, boot: &Boot) -> AddressRules {
    if !row.has("trusted_proxies") && (boot.proxy.proxy_protocol || boot.decides_only) {
        let cause = "PROXY protocol and decision mode believe only trusted proxies, and there are none";
        row.error("trusted_proxies", Fault::MissingRequired.because(cause, "list the proxy's address"));
    }
    if row.text("client_ip_header").is_some_and(|name| !name.eq_ignore_ascii_case("x-forwarded-for"))
        && !row.has("trusted_proxies")
    {
        let cause =
            "only trusted proxies are believed, and there are none, so all who come through a proxy are one caller";
        row.warn("client_ip_header", Fault::NoEffect.because(cause, "list the proxy's address in trusted_proxies"));
    }
    let trusted = row.get("trusted_proxies", |text| list(text, networks::parse)).unwrap_or_default();
    if trusted.iter().any(|network| network.prefix_len() == 0) && !boot.listen.ip().is_loopback() {
        let cause = "everyone is trusted, so any caller can claim a new address for each request";
        row.warn("trusted_proxies", Fault::NoEffect.because(cause, "list only your proxies"));
    }
    AddressRules {
        trusted_proxies: trusted.into_iter().collect(),
        header: row.get("client_ip_header", header_name).unwrap_or_else(|| "x-forwarded-for".to_owned()),
        ipv6_prefix: row.get("ipv6_prefix", |text| number(text, 1..=128)).unwrap_or(64) as u8,
    }
}

fn read_decision(row: &Row<'_>, boot: &Boot) -> DescribedBy {
    use DescribedBy::{Request, XForwarded, XOriginal};
    let sources = [("x-forwarded", XForwarded), ("x-original", XOriginal), ("request", Request)];
    let source = row.get("described_by", |text| choice(text, &sources));
    if source.is_some() && !boot.decides_only {
        let (cause, hint) = ("it has no effect on a gateway that forwards", "set upstream = \"none\", or remove it");
        row.report(Severity::Warning, "described_by", Fault::ConflictingSettings.because(cause, hint));
    }
    row.refuse_unknown(&[]);
    source.unwrap_or_default()
}

fn read_headers(row: &Row<'_>) -> Headers {
    let headers = Headers {
        reset_as_epoch: row.get("reset", |text| choice(text, &[("epoch", true), ("seconds", false)])).unwrap_or(true),
        response_time: row.get("response_time", boolean).unwrap_or(false),
        ietf_draft: row.get("ietf_draft", |text| number(text, 6..=99)).map(|draft| draft as u8),
    };
    if let Some(later) = headers.ietf_draft.filter(|draft| *draft > NEWEST_DRAFT) {
        let cause = format!("draft {later} is newer than this gateway, which sends the fields of draft {NEWEST_DRAFT}");
        row.warn("ietf_draft", Fault::AmbiguousValue.because(cause, "check that its syntax is the same"));
    }
    row.refuse_unknown(&[]);
    headers
}

fn read_alerts(reader: &Reader<'_>, row: &Row<'_>) -> Alerts {
    let share = |text: &str| match text.parse::<f64>() {
        Ok(share) if share > 0.0 && share <= 1.0 => Ok(share),
        Ok(_) => Err(Fault::RangeError.because(format!("{text} is not above 0 and at most 1"), "write 80% as 0.8")),
        Err(_) => Err(not_a(text, "a number", "write 80% as 0.8")),
    };
    let webhook = reader.secret(row, ["webhook", "webhook_file"], parse_url);
    let (trust, format) = (boot::trust(reader, row, "webhook_ca", None), row.get("webhook_format", values::variant));
    let webhook = webhook.map(|url| Webhook { format: format.unwrap_or_else(|| WebhookFormat::of(&url)), url, trust });
    doubts::about_dependents(row, &["webhook_ca", "webhook_format"], &["webhook", "webhook_file"]);
    let alerts = Alerts { threshold: row.get("threshold", share).unwrap_or(0.8), webhook };
    row.refuse_unknown(&[]);
    alerts
}

fn read_bans(row: &Row<'_>) -> BanRule {
    let rule = BanRule {
        after: row.get("after", |text| number(text, 1..=1_000_000)).unwrap_or(20),
        within: row.get("within", |text| duration(text, SECOND..=DAY)).unwrap_or(MINUTE),
        duration: row.get("duration", |text| duration(text, SECOND..=30 * DAY)).unwrap_or(10 * MINUTE),
    };
    row.refuse_unknown(&[]);
    rule
}

fn preflight_policy(rates: Option<Vec<Rate>>) -> Policy {
    let id = "builtin:preflight";
    let rates = rates.unwrap_or_else(|| vec![Rate { limit: 6000, window: Window::Millis(MINUTE) }]);
    let limits =
        rates.into_iter().map(|rate| Limit::new(id, Rule::new(Algorithm::SlidingWindow, rate, None))).collect();
    Policy { id: id.to_owned(), layer: id.to_owned(), limits, per: vec![Part::Ip], hidden: true, ..Policy::default() }
}
