//! The input is an endpoint pattern on one line, and then a request. No spelling of a request escapes a policy that
//! a plain backend's reading of it would meet, and a shadow policy changes nothing.

use std::sync::LazyLock;

use gateway::config::Snapshot;
use gateway::pipeline::explain::Question;

use crate::support::{POLICIES, explain, get, load, request, valid};

/// A limit of 0 shows in the status whether a policy applied.
const ENFORCED: &str = "\
id,endpoint,limit,per,on_missing,mode,layer
login,/login,0/s,,,,
body,/body,0/s,body:email,skip,,
query,/query,0/s,query:email,skip,,
cookie,/cookie,0/s,cookie:sid,skip,,
user,/users/:id,9/s,param:id+path+method+host+header:X-Tenant,,,
";
const SHADOW: &str = "shadow,*,0/s,body:user.name+query:q+cookie:c,reject,shadow,\n";

static PLAIN: LazyLock<Snapshot> = LazyLock::new(|| valid("", &[(POLICIES, ENFORCED.as_bytes())]));
static SHADOWED: LazyLock<Snapshot> =
    LazyLock::new(|| valid("", &[(POLICIES, [ENFORCED, SHADOW].concat().as_bytes())]));

pub fn run(input: &[u8]) {
    let Some((pattern, rest)) = str::from_utf8(input).ok().and_then(|text| text.split_once('\n')) else { return };
    let Some(question) = request(rest) else { return };
    let Some(answer) = explain(&PLAIN, &question) else { return };
    assert_eq!(explain(&SHADOWED, &question).unwrap().status, answer.status);
    if question.method == "POST" && must_be_limited(&question) {
        assert!(answer.status.is_some_and(|status| status >= 400), "{answer:?}");
    }
    check_pattern(pattern, &question);
}

fn must_be_limited(question: &Question) -> bool {
    let (path, query) = question.path.split_once('?').unwrap_or((&question.path, ""));
    let body = question.body.as_deref().unwrap_or("");
    let only_field = match &question.headers[..] {
        [(name, value)] => (name.as_str(), value.as_str()),
        _ => ("", ""),
    };
    let has = |pairs: &str, separator, name| {
        let mut values = pairs.split(separator).filter_map(|pair: &str| pair.strip_prefix(name));
        values.any(|value| value.starts_with(|c: char| c.is_ascii_alphanumeric()))
    };
    match (resolved(path).as_deref(), only_field) {
        (Some("/login"), _) => true,
        (Some("/query"), _) => !query.contains('#') && has(query, "&", "email="),
        (Some("/cookie"), ("Cookie", cookies)) => has(cookies, "; ", "sid="),
        (Some("/body"), ("Content-Type", "application/x-www-form-urlencoded")) => has(body, "&", "email="),
        (Some("/body"), ("Content-Type", "application/json")) => serde_json::from_str::<serde_json::Value>(body)
            .is_ok_and(|document| document["email"].as_str().is_some_and(|email| !email.trim().is_empty())),
        _ => false,
    }
}

/// As a file server reads a path: decoded once, in any case, and without empty or dot segments.
fn resolved(path: &str) -> Option<String> {
    let (mut decoded, mut rest) = (Vec::new(), path.strip_prefix('/').filter(|rest| !rest.contains('#'))?.as_bytes());
    while let Some((byte, after)) = rest.split_first() {
        let digit = |at: usize| char::from(*after.get(at)?).to_digit(16);
        let (byte, after) =
            if *byte == b'%' { ((digit(0)? * 16 + digit(1)?) as u8, &after[2..]) } else { (*byte, after) };
        decoded.push(byte.to_ascii_lowercase());
        rest = after;
    }
    let mut segments = Vec::new();
    for segment in str::from_utf8(&decoded).ok()?.split('/') {
        match segment {
            "" | "." => {}
            ".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    Some(format!("/{}", segments.join("/")))
}

/// A pattern that loads matches the path that it spells, with something for each parameter and wildcard.
fn check_pattern(pattern: &str, question: &Question) {
    let table = format!("endpoint,limit\n\"{}\",0/s\n", pattern.replace('"', "\"\""));
    let (Some(snapshot), _) = load("health_path = \"\"\nquota_path = \"\"", &[(POLICIES, table.as_bytes())]) else {
        return;
    };
    explain(&snapshot, question).unwrap();
    let fill = |segment| if segment == "*" || str::starts_with(segment, [':', '{']) { "7" } else { segment };
    let path = pattern.split('/').map(fill).collect::<Vec<_>>().join("/");
    if path.starts_with('/') && path.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-_~".contains(&byte)) {
        let has_suffix = pattern.split('/').any(|segment| segment.starts_with([':', '{']) && segment.contains('.'));
        assert!(has_suffix || explain(&snapshot, &get(&path)).unwrap().status.is_some(), "{pattern} misses {path}");
    }
}
