//! HTTP message signatures (RFC 9421) with `hmac-sha256`, and content digests (RFC 9530).

use hmac::{Hmac, KeyInit, Mac};
use http::header::CONNECTION;
use sfv::{Dictionary, FieldType, InnerList, ListEntry, Parser};
use sha2::{Digest, Sha256, Sha512};

use crate::base::fields::Fields;
use crate::base::head::RequestHead;

const MAX_COMPONENTS: usize = 64;

/// Why a signature is refused, in words for the caller.
pub type Flaw = &'static str;

pub struct Expected<'a> {
    pub key_id: &'a str,
    pub scheme: &'a str,
    pub now: u64,
    pub max_age: u64,
}

/// Returns the signature's bytes, which the caller must not accept a second time. The body is checked apart.
pub fn verify<'a>(
    head: &RequestHead,
    expected: &Expected<'_>,
    mut secrets: impl Iterator<Item = &'a [u8]>,
) -> Result<Vec<u8>, Flaw> {
    let inputs = dictionary(head, "signature-input").ok_or("Signature-Input is missing or malformed")?;
    let signatures = dictionary(head, "signature").ok_or("Signature is missing or malformed")?;
    let mut ours = inputs.iter().filter_map(|(label, entry)| match entry {
        ListEntry::InnerList(input) if text_parameter(input, "keyid") == Some(expected.key_id) => Some((label, input)),
        _ => None,
    });
    // With two, the request could be replayed with the first one removed.
    let (Some((label, input)), None) = (ours.next(), ours.next()) else {
        return Err("Exactly one signature must have the client's name as its keyid");
    };
    let signature = signatures.get(label).and_then(bytes).ok_or("Signature lacks the label of Signature-Input")?;
    check_parameters(input, expected)?;
    let base = signature_base(head, input, expected.scheme)?;
    let signed_with = |secret| {
        Hmac::<Sha256>::new_from_slice(secret).is_ok_and(|mac| mac.chain_update(&base).verify_slice(signature).is_ok())
    };
    if secrets.any(signed_with) { Ok(signature.to_vec()) } else { Err("The signature does not match the request") }
}

/// Also run for an empty body, or a signed request could be sent with its body removed.
pub fn verify_digest(head: &RequestHead, body: &[u8]) -> Result<(), Flaw> {
    if body.is_empty() && head.fields.all("content-digest").next().is_none() {
        return Ok(());
    }
    let digests = dictionary(head, "content-digest").unwrap_or_default();
    let matches = match (digests.get("sha-256").and_then(bytes), digests.get("sha-512").and_then(bytes)) {
        (Some(digest), _) => Sha256::digest(body)[..] == *digest,
        (_, Some(digest)) => Sha512::digest(body)[..] == *digest,
        _ => return Err("Content-Digest must hold sha-256 or sha-512"),
    };
    if matches { Ok(()) } else { Err("Content-Digest does not match the body") }
}

fn check_parameters(input: &InnerList, expected: &Expected<'_>) -> Result<(), Flaw> {
    let time = |name: &str| Some(u64::try_from(i64::from(input.params.get(name)?.as_integer()?)).unwrap_or(0) * 1000);
    if text_parameter(input, "alg").is_some_and(|algorithm| algorithm != "hmac-sha256") {
        return Err("The signature's alg must be hmac-sha256");
    }
    let created = time("created").ok_or("The signature must have a created time")?;
    let stale =
        created.abs_diff(expected.now) > expected.max_age || time("expires").is_some_and(|at| at < expected.now);
    if stale { Err("The signature is stale") } else { Ok(()) }
}

fn signature_base(head: &RequestHead, input: &InnerList, scheme: &str) -> Result<Vec<u8>, Flaw> {
    let plain_names = input.items.iter().map(|item| item.bare_item.as_string().filter(|_| item.params.is_empty()));
    let names: Vec<&str> = plain_names
        .map(|name| name.map(|name| name.as_str()))
        .collect::<Option<_>>()
        .ok_or("Signed components must be plain names, without parameters")?;
    if names.len() > MAX_COMPONENTS {
        return Err("A signature may cover up to 64 components");
    }
    // The backend would never receive such a field.
    if names.iter().any(|name| head.fields.has_token(CONNECTION, name)) {
        return Err("A signed component is named in Connection");
    }
    check_coverage(head, &names)?;
    let mut base = Vec::new();
    for (index, name) in names.iter().enumerate() {
        let value = component(head, name, scheme).filter(|_| !names[..index].contains(name));
        let value = value.ok_or("A signed component is repeated or not in the request")?;
        base.extend([b"\"", name.as_bytes(), b"\": ", &value, b"\n"].concat());
    }
    let parameters = vec![ListEntry::InnerList(input.clone())].serialize().unwrap_or_default();
    base.extend([b"\"@signature-params\": ", parameters.as_bytes()].concat());
    Ok(base)
}

fn check_coverage(head: &RequestHead, names: &[&str]) -> Result<(), Flaw> {
    let has = |name| names.contains(&name);
    let target = has("@request-target") || (has("@path") && (has("@query") || head.query().is_none()));
    if !(has("@method") && (has("@target-uri") || (has("@authority") && target))) {
        return Err("The signature must cover @method, @authority, @path and any @query");
    }
    if head.body.is_empty() || has("content-digest") { Ok(()) } else { Err("The signature must cover content-digest") }
}

fn component(head: &RequestHead, name: &str, scheme: &str) -> Option<Vec<u8>> {
    let default_port = if scheme == "https" { ":443" } else { ":80" };
    let authority = || head.authority().trim_end_matches(default_port).to_ascii_lowercase();
    let text = match name {
        "@method" => head.method.to_string(),
        "@authority" => authority(),
        "@scheme" => scheme.to_owned(),
        "@path" => head.path().to_owned(),
        "@query" => format!("?{}", head.query().unwrap_or("")),
        "@request-target" => head.target.clone(),
        "@target-uri" => format!("{scheme}://{}{}", authority(), head.path_and_query()),
        field => return combined(head, field),
    };
    Some(text.into_bytes())
}

fn combined(head: &RequestHead, name: &str) -> Option<Vec<u8>> {
    let lines: Vec<&[u8]> = head.fields.all(name).collect();
    (!lines.is_empty()).then(|| lines.join(&b", "[..]))
}

fn dictionary(head: &RequestHead, name: &str) -> Option<Dictionary> {
    Parser::new(&combined(head, name)?).parse().ok()
}

fn text_parameter<'a>(input: &'a InnerList, name: &str) -> Option<&'a str> {
    Some(input.params.get(name)?.as_string()?.as_str())
}

fn bytes(entry: &ListEntry) -> Option<&[u8]> {
    if let ListEntry::Item(item) = entry { item.bare_item.as_byte_sequence() } else { None }
}

#[cfg(test)]
mod tests {
    use base64::prelude::*;
    use proptest::prelude::*;

    use super::*;

    const EXPECTED: Expected = Expected { key_id: "acme", scheme: "http", now: 1_000_000, max_age: 300_000 };

    fn signed(method: &str, target: &str, components: &str) -> RequestHead {
        let input = format!(r#"({components});created=1000;keyid="acme""#);
        let base = format!(
            "\"@method\": POST\n\"@authority\": api.test\n\"@path\": /pay\n\"@query\": ?to=a\n\"@signature-params\": {input}"
        );
        let mac = Hmac::<Sha256>::new_from_slice(b"secret").unwrap().chain_update(base).finalize().into_bytes();
        let mut head = RequestHead::described(method, target).unwrap();
        head.add_field("Host", "API.test:80").unwrap();
        head.add_field("Signature-Input", &format!("a={input}")).unwrap();
        head.add_field("Signature", &format!("a=:{}:", BASE64_STANDARD.encode(mac))).unwrap();
        head
    }

    fn check(head: &RequestHead) -> Result<Vec<u8>, Flaw> {
        verify(head, &EXPECTED, [&b"older"[..], b"secret"].into_iter())
    }

    #[test]
    fn a_query_must_be_covered() {
        let head = signed("POST", "/pay?to=a", r#""@method" "@authority" "@path""#);
        assert!(check(&head).unwrap_err().contains("must cover"));
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn only_the_signed_request_passes(method in "POST|PUT", target in "/pay?(/|\\?|\\?to=[ab])") {
            let head = signed(&method, &target, r#""@method" "@authority" "@path" "@query""#);
            prop_assert_eq!(check(&head).is_ok(), method == "POST" && target == "/pay?to=a");
        }

        #[test]
        fn made_up_inputs_never_pass(input in r#"a=\(("@?[a-z-]{0,9}" ?){0,4}\)(;created=-?[0-9]{1,15})?;keyid="acme""#) {
            let mut head = RequestHead::described("GET", "/").unwrap();
            head.add_field("Signature-Input", &input).unwrap();
            head.add_field("Signature", "a=:AAAA:").unwrap();
            prop_assert!(check(&head).is_err());
        }
    }
}
