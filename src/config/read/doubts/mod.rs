//! Values that load, but cannot do what their writer plainly meant. Each gets a warning that names it.

mod conditions;
mod settings;

pub use settings::{about_durations, about_header_names, about_route_variables};

use crate::base::invalid::{Fault, Invalid, quoted};
use crate::config::format::Row;
use crate::policy::{Cost, Part, Pattern, Policy, Segment};

/// Those in IANA's registry, and those that caches and devices add.
const METHODS: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS CONNECT TRACE QUERY PROPFIND PROPPATCH MKCOL COPY MOVE \
    LOCK UNLOCK REPORT SEARCH ACL BIND REBIND UNBIND LINK UNLINK LABEL MERGE CHECKIN CHECKOUT UNCHECKOUT UPDATE \
    MKACTIVITY MKCALENDAR MKWORKSPACE MKREDIRECTREF UPDATEREDIRECTREF ORDERPATCH BASELINE-CONTROL VERSION-CONTROL \
    PURGE BAN NOTIFY SUBSCRIBE UNSUBSCRIBE M-SEARCH";

pub fn is_every_method(method: &str) -> bool {
    matches!(method, "ANY" | "ALL")
}

fn warn(row: &Row<'_>, field: &str, cause: impl Into<String>, remedy: impl Into<String>) {
    row.warn(field, Fault::NoEffect.because(cause, remedy));
}

pub fn about_policy(row: &Row<'_>, policy: &Policy) {
    policy.matcher.endpoint.iter().for_each(|pattern| about_endpoint(row, pattern));
    about_hosts(row, &policy.matcher.hosts);
    about_durations(row);
    policy.when.iter().for_each(|condition| conditions::about_condition(row, condition));
    for method in policy.matcher.methods.iter().filter(|own| !METHODS.split(' ').any(|known| known == *own)) {
        let nearest = METHODS.split(' ').take(7).min_by_key(|known| strsim::damerau_levenshtein(known, method));
        let cause = format!("{} is no usual method, and only a request with that very word matches", quoted(method));
        warn(row, "method", cause, format!("did you mean `{}`?", nearest.unwrap_or_default()));
    }
    if matches!(policy.layer.as_str(), "shadow" | "dry_run" | "dry-run" | "dryrun") && !row.has("mode") {
        let cause = format!("{} only names a layer, and the policy refuses requests", quoted(&policy.layer));
        warn(row, "layer", cause, "set mode to shadow, or to enforce if that is meant");
    }
    if row.has("on_missing") && policy.on_missing != Default::default() && policy.part_gauges.is_empty() {
        let cause = format!("no request lacks {}, since a caller without a key has an address", policy.describe_per());
        warn(row, "on_missing", cause, "to refuse such callers set identity.require_identity");
    }
    let conditions = policy.when.iter().map(|condition| ("when", &condition.part));
    for (field, part) in policy.per.iter().map(|part| ("per", part)).chain(conditions) {
        about_part(row, field, part, policy);
    }
    match &policy.terms.cost {
        Cost::Response(header) if header.contains('.') => {
            let cause = format!("{} is read as the name of a header of the reply", quoted(header));
            let remedy = format!("for a field of a JSON reply write reply:{header}, and for an AI backend tokens");
            row.warn("cost", Fault::ConflictingSettings.because(cause, remedy));
        }
        Cost::Reply(path) if is_foreign_path(path) => warn(row, "cost", not_a_dotted_path(path), DOTTED_PATHS),
        _ => {}
    }
}

const DOTTED_PATHS: &str = "write a path with dots alone, like user.email";

fn is_foreign_path(name: &str) -> bool {
    name.starts_with("$.") || name.starts_with(['.', '/']) || name.contains("].")
}

fn not_a_dotted_path(name: &str) -> String {
    format!("{} is looked for as it is written, and not as JSONPath or a JSON pointer", quoted(name))
}

fn about_part(row: &Row<'_>, field: &str, part: &Part, policy: &Policy) {
    let methods = &policy.matcher.methods;
    match part {
        Part::Body(name) | Part::Jwt(name) if is_foreign_path(name) => {
            warn(row, field, not_a_dotted_path(name), DOTTED_PATHS);
        }
        Part::Body(_) if !methods.is_empty() && methods.iter().all(|method| method == "GET" || method == "HEAD") => {
            warn(row, field, format!("a GET has no body to hold {part}"), "for the query string write query:NAME");
        }
        Part::Header(name) if name.starts_with('$') || name.starts_with("http_") => {
            let cause = format!("{} is a variable's name, which no header has", quoted(name));
            warn(row, field, cause, "write the header as it is sent, like header:X-User");
        }
        Part::Header(name) if field == "per" && matches!(name.as_str(), "x-forwarded-for" | "x-real-ip") => {
            let cause = format!("a caller can put anything in {name}, and get a new counter each time");
            warn(row, field, cause, "count by ip, and list your proxies in identity.trusted_proxies");
        }
        _ => {}
    }
}

pub fn about_hosts(row: &Row<'_>, hosts: &[String]) {
    for host in hosts.iter().filter(|host| matches!(host.as_str(), "any" | "all" | "default" | "none" | "_" | "-")) {
        warn(row, "host", format!("{} matches only a host of that name", quoted(host)), "leave it empty for any host");
    }
    for host in hosts.iter().filter(|host| host.starts_with(['.', '!', '~'])) {
        let remedy = "name each host, or use a condition such as host = *.example.com in when";
        warn(row, "host", format!("{} matches only a host of that name", quoted(host)), remedy);
    }
}

pub fn about_endpoint(row: &Row<'_>, pattern: &Pattern) {
    let whole = match () {
        () if pattern.text.starts_with("//") => Some(("a path", "put the host in the host field")),
        () if pattern.text.contains(",/") || pattern.text.contains("|/") => {
            Some(("one path", "give each path its own row, or use a wildcard"))
        }
        () if !pattern.wildcard && is_usual_prefix(&pattern.text) => {
            Some(("one path, and not as a prefix", "add * for all that is below it, or leave the last slash out"))
        }
        () if pattern.text.contains(['\u{200b}', '\u{200e}', '\u{2060}', '\u{feff}', '\u{ad}']) => {
            Some(("it stands, with an invisible character", "type it again"))
        }
        () => None,
    };
    if let Some((reading, remedy)) = whole.or_else(|| pattern.segments.iter().find_map(foreign_syntax)) {
        warn(row, "endpoint", format!("{} is read as {reading}", quoted(&pattern.text)), remedy);
    }
}

/// Such as nginx's `location /api/`. Other paths may well end in a slash, as Django's do.
fn is_usual_prefix(text: &str) -> bool {
    let last = text.strip_suffix('/').and_then(|path| path.rsplit('/').next()).unwrap_or("");
    let is_version = last.strip_prefix('v').is_some_and(|number| number.parse::<u8>().is_ok());
    is_version || matches!(last, "api" | "admin" | "app" | "assets" | "auth" | "internal" | "public" | "static")
}

/// How a segment in another product's syntax is read here, and what to write.
fn foreign_syntax(segment: &Segment) -> Option<(&'static str, &'static str)> {
    const AS_TEXT: &str = "plain text, character for character";
    match segment {
        Segment::Parameter(name) if name.ends_with('+') => Some(("one segment", "for any depth end it with /*")),
        Segment::Parameter(name) if !name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c)) => Some((
            "one parameter that matches any whole segment",
            "write fixed text outside braces, like {name}:cancel",
        )),
        Segment::Literal(text) if text.contains(".:") => Some((AS_TEXT, "for any ending write it like /login.*")),
        Segment::Literal(text) if text.starts_with(['<', '[']) || text == "$id" || text == "+" || text == "%s" => {
            Some((AS_TEXT, "write a parameter like /users/:id"))
        }
        Segment::Literal(text) => {
            let is_expression = text.contains(['|', '^', '\\', '[']) || text.contains(".+") || text.ends_with('$');
            (is_expression || text == "..." || text == "…" || text.starts_with('('))
                .then_some((AS_TEXT, "there are no regular expressions; use :name for a segment, and /* for the rest"))
        }
        _ => None,
    }
}

/// For a setting that is read only if `needed` is set too.
pub fn about_dependents(row: &Row<'_>, dependents: &[&'static str], needed: &[&'static str]) {
    if needed.iter().all(|name| row.text(name).is_none()) {
        for name in dependents.iter().filter(|name| row.has(name)) {
            warn(row, name, format!("it has no effect without {}", needed[0]), "set that too, or remove this");
        }
    }
}

/// For a file that is not read, if its name is close to that of one which would be and is absent.
pub fn about_stray_file<'n>(name: &str, absent: impl IntoIterator<Item = &'n str>) -> Option<Invalid> {
    let letters = |text: &str| text.to_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "");
    let lower = name.to_lowercase();
    let stem = [".csv.txt", ".csv.csv", ".csv", ".xlsx", ".xls", ".ods", ".tsv", ".txt"]
        .iter()
        .find_map(|ending| lower.strip_suffix(ending))?;
    let stem = letters(&stem.replace("black", "block").replace("deny", "block").replace("white", "allow"));
    let is_close = |usual: &&str| {
        let usual = letters(usual.trim_end_matches(".csv"));
        (stem.len() >= 8 && usual.ends_with(&stem)) || strsim::damerau_levenshtein(&usual, &stem) <= 2
    };
    let usual = absent.into_iter().find(is_close)?;
    let remedy = format!("save it as CSV under the name {usual}, or name it under [files]");
    Some(Fault::NoEffect.because("no file of this name is read", remedy))
}
