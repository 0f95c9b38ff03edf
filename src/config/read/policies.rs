//! Policy rows, from the CSV file, from `[[policy]]` tables and from the `--limit` flag.

use std::sync::Arc;

use compact_str::{CompactString, ToCompactString};
use smallvec::SmallVec;

use super::overlay::Laid;
use super::{Reader, clients, doubts, tiers};
use crate::base::Map;
use crate::base::clock::MINUTE;
use crate::base::invalid::{Fault, Parsed, not_a, quoted};
use crate::base::values::{self, list, number};
use crate::config::format::{Cell, Row, Schema};
use crate::config::records::{self, Topic};
use crate::config::settings::Settings;
use crate::config::{Definition, FileKind, Severity, Tiers};
use crate::identity::clients::{Client, Fingerprint};
use crate::identity::jwt::JwtRules;
use crate::identity::{networks, sealing};
use crate::limit::{Algorithm, MAX_LIMIT, Rate, Rule, Window, calendar, digest};
use crate::policy::{
    BoxedPolicy, Condition, Cost, Gauge, Limit, LimitFrom, Matcher, Origin, Part, Pattern, Policy, Statuses, Tailoring,
    Terms,
};

/// These are routes under `/admin/policies/`.
const RESERVED_IDS: [&str; 5] = ["reload", "rollback", "validate", "stats", "history"];
/// The policy that `--limit` sets.
const FLAG_ID: &str = "default";

pub struct Collector<'a> {
    reader: &'a Reader<'a>,
    tiers: &'a Tiers,
    settings: &'a Settings,
    decides_only: bool,
    jwt: Option<&'a mut JwtRules>,
    policies: Vec<BoxedPolicy>,
    definitions: Vec<Definition>,
    places: Map<CompactString, (Arc<str>, usize)>,
    file: Arc<str>,
}

/// The `limit` field.
enum Amount {
    Unlimited,
    Number(u64),
    Rates(Vec<Rate>),
}

impl<'a> Collector<'a> {
    pub fn new(
        reader: &'a Reader<'a>,
        tiers: &'a Tiers,
        settings: &'a Settings,
        decides_only: bool,
        jwt: Option<&'a mut JwtRules>,
    ) -> Self {
        let (policies, definitions, places, file) = Default::default();
        Self { reader, tiers, settings, decides_only, jwt, policies, definitions, places, file }
    }

    pub fn add(&mut self, row: &Row<'_>, kind: FileKind) {
        if row.text("id") == Some(FLAG_ID)
            && let Some(flag) = self.limit_flag()
        {
            let kept = row.cells.iter().filter(|cell| !matches!(cell.name, "limit" | "window")).cloned();
            let row = Row::new(row.file, row.line, "", kept.chain([flag]).collect(), self.reader.report);
            return self.add_row(&row, Some(kind));
        }
        self.add_row(row, Some(kind));
    }

    /// Adds the tiers' own policies.
    pub fn finish(mut self) -> (Vec<BoxedPolicy>, Vec<Definition>) {
        if let Some(flag) = self.limit_flag().filter(|_| !self.places.contains_key(FLAG_ID)) {
            let cell = |name, text: &'static str| Cell { name, text: text.into(), ..flag.clone() };
            let cells = vec![cell("id", FLAG_ID), cell("per", "ip"), flag.clone()];
            self.add_row(&Row::new("command line", 1, "", cells, self.reader.report), None);
            // As the earliest row it wins ties with the file's.
            let last = self.policies.len().min(1);
            self.policies.rotate_right(last);
        }
        // All tiers share one family of counters, so a client that changes plan keeps its count.
        let limit = |rate: &Rate| Limit::new("tier:", Rule::new(Algorithm::SlidingWindow, *rate, None));
        self.policies.extend((0..).zip(&self.tiers.0).map(|(id, tier)| {
            Box::new(Policy {
                id: format!("tier:{}", tier.name),
                origin: Origin::Tier,
                matcher: Matcher { tier: Some(id), ..Matcher::default() },
                limits: tier.rates.iter().map(limit).collect(),
                per: vec![Part::Client],
                layer: "main".to_owned(),
                ..Policy::default()
            })
        }));
        (self.policies, self.definitions)
    }

    fn limit_flag(&self) -> Option<Cell<'a>> {
        let text = self.reader.setup.overrides.limit.as_deref()?;
        Some(Cell { name: "limit", line: 1, text: text.into(), from_flag: true, ..Cell::default() })
    }

    fn add_row(&mut self, row: &Row<'_>, file: Option<FileKind>) {
        if *self.file != *row.file {
            self.file = row.file.into();
        }
        let (matcher, can_match) = self.matcher(row);
        let mut policy = Policy {
            origin: Origin::Written { file: Arc::clone(&self.file), line: row.line },
            matcher,
            when: row.get("when", Condition::parse_list).unwrap_or_default(),
            max_wait: row.get("max_wait", |text| values::duration(text, 0..=5 * MINUTE)).unwrap_or(0),
            per: row.get("per", Part::parse_list).unwrap_or_else(|| vec![Part::Client]),
            layer: row.get("layer", |text| Ok(text.to_lowercase())).unwrap_or_else(|| "main".to_owned()),
            terms: Terms {
                cost: row.get("cost", Cost::parse).unwrap_or_default(),
                reserve: row.get("reserve", |text| number(text, 0..=MAX_LIMIT)),
                count_on: row.get("count_on", Statuses::parse).unwrap_or_default(),
                reset_on: row.get("reset_on", Statuses::parse).unwrap_or_default(),
                gauge: None,
            },
            mode: row.get("mode", values::variant).unwrap_or_default(),
            on_missing: row.get("on_missing", values::variant).unwrap_or_default(),
            message: row.get("message", |text| Ok(text.to_lowercase())),
            on_failure: row.get("on_failure", values::variant),
            hidden: row.get("headers", values::boolean) == Some(false),
            ..Policy::default()
        };
        let given_id = row.get("id", id);
        let rules = rules(row);
        policy.tailoring = tailoring(row, &rules).map(Box::new);
        row.refuse_unknown(&["description"]);
        if given_id.is_none() && !row.is_sound() {
            return;
        }
        policy.id = given_id.unwrap_or_else(|| derived_id(&policy, row, can_match));
        if file.is_some() && !records::is_label(row.file) {
            match self.reader.lay(Topic::Policy, row, || Some(policy.id.clone())) {
                Laid::Kept => {}
                Laid::Removed => return,
                Laid::Replaced(recorded) => return self.add(&recorded, FileKind::Policies),
            }
        }
        // The id is derived from the words as they stand.
        if policy.matcher.methods.iter().any(|method| doubts::is_every_method(method)) {
            policy.matcher.methods.clear();
        }
        policy.part_gauges = policy.per.iter().filter_map(|part| Gauge::for_part(part, policy.on_missing)).collect();
        policy.terms.gauge = Gauge::for_cost(&policy.terms.cost).map(Arc::new);
        doubts::about_policy(row, &policy);
        policy.limits = rules.into_iter().map(|rule| Limit::new(&policy.id, rule)).collect();
        self.check_parts(row, &policy);
        self.check_reply_use(row, &policy);
        self.check_unique(row, &policy.id);
        self.definitions.push(Definition {
            id: policy.id.as_str().into(),
            file,
            line: row.line,
            fields: shown_fields(row, &policy),
        });
        self.policies.extend(can_match.then(|| Box::new(policy)));
    }

    /// Also says whether the row can match at all: one with a bad mask matches nothing.
    fn matcher(&self, row: &Row<'_>) -> (Matcher, bool) {
        let network = unless_any(row, "ip_or_cidr", |text| match networks::parse(text) {
            Err(invalid) if invalid.fault == Fault::InvalidCidrMask => Ok(Err(invalid)),
            other => other.map(Ok),
        });
        let network = network.transpose().map_err(|invalid| row.report(Severity::Tolerated, "ip_or_cidr", invalid));
        let names = |name, parse: fn(&str) -> Parsed<String>| {
            let mut names = unless_any(row, name, |text| list(text, parse)).unwrap_or_default();
            names.sort();
            names.dedup();
            names
        };
        let matcher = Matcher {
            endpoint: row.get("endpoint", |text| Pattern::parse(text, self.settings.case_sensitive)),
            methods: names("method", method),
            hosts: names("host", host),
            client: unless_any(row, "client", |name| Ok(Client::new(name, None))),
            api_key: unless_any(row, "api_key", |text| self.api_key(row, text)),
            network: network.unwrap_or_default(),
            tier: unless_any(row, "tier", |name| self.tiers.find(name)),
        };
        (matcher, network.is_ok())
    }

    fn api_key(&self, row: &Row<'_>, text: &str) -> Parsed<Fingerprint> {
        let id = Fingerprint::of_key_or_id(text);
        if id.to_string() == text {
            return Ok(id);
        }
        if !sealing::is_sealed(text) {
            row.warn("api_key", Fault::PlainSecret.because("the key is in plain text", "run `gateway keys encrypt`"));
        }
        clients::api_key(&self.reader.reveal(text)?)
    }

    fn check_parts(&mut self, row: &Row<'_>, policy: &Policy) {
        let lacks = |field, cause: String, remedy| row.error(field, Fault::ConflictingSettings.because(cause, remedy));
        let claim = match policy.limit_from() {
            Some(LimitFrom::Claim(name)) => Some(Part::Jwt(name.clone())),
            _ => None,
        };
        let counted = policy.per.iter().map(|part| ("per", part));
        let judged = policy.when.iter().map(|condition| ("when", &condition.part));
        for (field, part) in counted.chain(judged).chain(claim.iter().map(|part| ("limit_from", part))) {
            match (part, &mut self.jwt) {
                (Part::Param(name), _) if !policy.matcher.endpoint.iter().any(|own| own.has_parameter(name)) => {
                    lacks(
                        field,
                        format!("the endpoint has no parameter {}", quoted(name)),
                        "name it there, as in /users/:id",
                    );
                }
                (Part::Jwt(_), None) => lacks(field, format!("{part} needs verified tokens"), "add [identity.jwt]"),
                (Part::Jwt(claim), Some(jwt)) if !jwt.counted_claims.contains(claim) => {
                    jwt.counted_claims.push(claim.clone());
                }
                _ => {}
            }
        }
    }

    fn check_reply_use(&self, row: &Row<'_>, policy: &Policy) {
        let conflict = |field, cause, remedy| row.error(field, Fault::ConflictingSettings.because(cause, remedy));
        let counts_in_flight = policy.limits.iter().any(|limit| limit.rule.algorithm == Algorithm::Concurrency);
        if counts_in_flight && policy.terms.depends_on_reply() {
            let remedy = "remove count_on, reset_on and a cost from the response";
            conflict("algorithm", "concurrency frees its place whatever the reply is", remedy);
        }
        if policy.terms.reserve.is_some() && matches!(policy.terms.cost, Cost::Fixed(_)) && row.is_sound() {
            conflict("reserve", "a fixed cost is known from the start", "remove reserve, or set cost, as to tokens");
        }
        if policy.limits.iter().any(|limit| policy.terms.reserve > Some(limit.rule.capacity)) {
            let cause = "it is more than the limit holds, so the whole limit is reserved";
            row.warn("reserve", Fault::ConflictingSettings.because(cause, "lower it"));
        }
        if !policy.terms.reset_on.is_empty() && policy.matcher.methods.is_empty() {
            let cause = "a reply to any method clears the counter, even one that the backend does not check";
            row.warn("reset_on", Fault::ConflictingSettings.because(cause, "name the method, as in method = POST"));
        }
        let needs_body = policy.parts().any(|part| matches!(part, Part::Body(_)));
        if self.decides_only && (counts_in_flight || policy.terms.depends_on_reply() || needs_body) {
            let remedy =
                "set an upstream, or do without body: parts, count_on, reset_on, costs from the reply and concurrency";
            conflict("", "the policy needs the body or the reply, and decision mode sees neither", remedy);
        }
    }

    fn check_unique(&mut self, row: &Row<'_>, id: &str) {
        let Some((file, line)) = self.places.insert(id.into(), (Arc::clone(&self.file), row.line)) else { return };
        let invalid = if row.has("id") {
            Fault::DuplicatePolicyId
                .because(format!("{} is also the id at {file}:{line}", quoted(id)), "give each its own")
        } else {
            let remedy = "put both limits in one row, like 10/s 100/min, or give one row another layer";
            Fault::DuplicatePolicyId.because(format!("the row matches the same requests as {file}:{line}"), remedy)
        };
        row.error("id", invalid);
    }
}

/// `*` in a match field is the same as leaving it empty.
fn unless_any<T>(row: &Row<'_>, name: &'static str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
    if row.text(name) == Some("*") { None } else { row.get(name, parse) }
}

fn rules(row: &Row<'_>) -> Vec<Rule> {
    let algorithm = row.get("algorithm", values::variant::<Algorithm>).unwrap_or_default();
    let least_burst = u64::from(algorithm != Algorithm::LeakyBucket);
    let burst = row.get("burst", |text| number(text, least_burst..=MAX_LIMIT));
    let window = row.get("window", Window::parse);
    let problem = |fault: Fault, field, cause, remedy| {
        row.error(field, fault.because(cause, remedy));
        Vec::new()
    };
    let conflict = |field, cause, remedy| problem(Fault::ConflictingSettings, field, cause, remedy);
    let rates = match (row.require("limit", amount), window) {
        (None | Some(Amount::Unlimited), _) => Vec::new(),
        (Some(Amount::Number(limit)), None) if algorithm == Algorithm::Concurrency => {
            return vec![Rule::new(algorithm, Rate { limit, window: Window::Millis(crate::limit::LEASE) }, None)];
        }
        _ if algorithm == Algorithm::Concurrency => {
            conflict("limit", "concurrency has no window", "give a number alone")
        }
        (Some(Amount::Number(limit)), Some(window)) => vec![Rate { limit, window }],
        (Some(Amount::Number(_)), None) if row.has("window") => Vec::new(),
        (Some(Amount::Number(_)), None) => problem(
            Fault::MissingRequired,
            if row.cells.iter().any(|cell| cell.from_flag) { "limit" } else { "window" },
            "the limit has no window",
            "add one, or write the limit like 100/min",
        ),
        (Some(Amount::Rates(_)), Some(_)) => conflict("window", "the limit names its own window", "leave window empty"),
        (Some(Amount::Rates(rates)), None) => rates,
    };
    tiers::check_rates(row, Some("limit"), &rates);
    if burst.is_some() && (rates.len() > 1 || !matches!(algorithm, Algorithm::TokenBucket | Algorithm::LeakyBucket)) {
        conflict(
            "burst",
            "burst belongs to a token_bucket or leaky_bucket with one rate",
            "set algorithm, or remove burst",
        );
    }
    rates.into_iter().map(|rate| Rule::new(algorithm, rate, burst)).collect()
}

fn tailoring(row: &Row<'_>, rules: &[Rule]) -> Option<Tailoring> {
    let conflict = |field, cause, remedy| row.error(field, Fault::ConflictingSettings.because(cause, remedy));
    let (limit_from, calendar) = (row.get("limit_from", LimitFrom::parse), row.get("calendar", calendar::zone));
    if limit_from.is_some() && rules.len() != 1 && row.is_sound() {
        conflict(
            "limit_from",
            "a caller's number can stand for one rate only",
            "give each rate a policy in its own layer",
        );
    }
    let follows = |zone, rule: &Rule| {
        rule.algorithm == Algorithm::FixedWindow && calendar::period(rule.window, zone, 1 << 40).is_some()
    };
    if calendar.as_ref().is_some_and(|zone| !rules.iter().any(|rule| follows(zone, rule))) && row.is_sound() {
        let cause = "only a fixed_window of an hour, a day, a week or a month follows a calendar";
        conflict("calendar", cause, "set the algorithm and such a window");
    }
    let burst = row.text("burst").and_then(|text| number(text, 0..=MAX_LIMIT).ok());
    (limit_from.is_some() || calendar.is_some()).then_some(Tailoring { limit_from, burst, calendar })
}

fn amount(text: &str) -> Parsed<Amount> {
    match text.to_lowercase() {
        lower if lower == "unlimited" => Ok(Amount::Unlimited),
        lower if lower.contains('/') || lower.contains(" per ") => Rate::parse_list(text).map(Amount::Rates),
        _ => number(text, 0..=MAX_LIMIT).map(Amount::Number).map_err(|mut invalid| {
            if text.contains(char::is_alphabetic) {
                invalid.remedy = "write a number, a rate like 100/min, or unlimited".to_owned();
            }
            invalid
        }),
    }
}

fn id(text: &str) -> Parsed<String> {
    if RESERVED_IDS.contains(&text) || text.starts_with("tier:") || text.starts_with("builtin:") {
        return Err(Fault::RangeError.because(format!("the id {} is reserved", quoted(text)), "choose another"));
    }
    if text.len() > 128 || text.contains(char::is_control) {
        return Err(not_a(text, "an id", "use one line of up to 128 bytes"));
    }
    values::text(text)
}

fn method(text: &str) -> Parsed<String> {
    let is_word = text.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'-');
    if is_word { Ok(text.to_ascii_uppercase()) } else { Err(not_a(text, "a method", "write methods like POST PUT")) }
}

fn host(text: &str) -> Parsed<String> {
    let is_bare = text.parse::<http::uri::Authority>().is_ok_and(|parsed| parsed.host() == text && !text.contains('*'));
    let host = text.trim_end_matches('.').to_ascii_lowercase();
    if is_bare {
        Ok(host)
    } else {
        Err(not_a(text, "a host", "write it like api.example.com, with no port or wildcard"))
    }
}

/// Counters are stored under this, so it must never change for a row that means the same.
fn derived_id(policy: &Policy, row: &Row<'_>, can_match: bool) -> String {
    let Matcher { endpoint, methods, hosts, client, api_key, network, .. } = &policy.matcher;
    let shape = endpoint.as_ref().map(Pattern::shape).unwrap_or_default();
    let fields = [
        shape.clone(),
        methods.join(" "),
        hosts.join(" "),
        client.as_ref().map(|client| client.name.to_string()).unwrap_or_default(),
        api_key.map(|key| key.to_string()).unwrap_or_default(),
        network
            .map(networks::format)
            .or(row.text("ip_or_cidr").filter(|_| !can_match).map(str::to_owned))
            .unwrap_or_default(),
        unless_any(row, "tier", |name| Ok(name.to_lowercase())).unwrap_or_default(),
        policy.layer.clone(),
        policy.describe_per(),
        <&str>::from(policy.mode).to_owned(),
    ];
    let words: Vec<&str> = shape.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    let slug = if words.is_empty() { "any".to_owned() } else { words.join("-") };
    format!(
        "{}-{:012x}",
        crate::base::clip(&slug, 40),
        digest(b'p', (fields.join("\n") + &policy.describe_when()).as_bytes()) >> 16
    )
}

fn shown_fields(row: &Row<'_>, policy: &Policy) -> Box<[(&'static str, CompactString)]> {
    let columns = Schema::of(FileKind::Policies).columns;
    let shown = |cell: &Cell<'_>| match *columns.iter().find(|column| **column == cell.name)? {
        "id" => None,
        "api_key" => Some(("api_key", policy.matcher.api_key?.to_compact_string())),
        column => Some((column, cell.text.as_ref().into())),
    };
    let fields: SmallVec<[_; 8]> = row.cells.iter().filter(|cell| !cell.text.is_empty()).filter_map(shown).collect();
    // Sized exactly, since there may be millions.
    fields.into_iter().collect()
}
