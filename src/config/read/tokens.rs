//! The `[identity.jwt]` settings.

use super::{Reader, boot, doubts};
use crate::base::clock::HOUR;
use crate::base::fetch::parse_url;
use crate::base::invalid::{Fault, Parsed, quoted};
use crate::base::tls::Trust;
use crate::base::values::{self, duration, list};
use crate::config::format::Row;
use crate::config::{Severity, Tiers};
use crate::identity::jwt::{JwtRules, VerifyingKey};

/// Also gives where the key set is, if there is one.
pub fn read(reader: &Reader<'_>, row: &Row<'_>, tiers: &Tiers) -> (JwtRules, Option<(http::Uri, Trust)>) {
    let keys = keys(reader, row);
    let jwks = row.get("jwks_url", parse_url).zip(Some(boot::trust(reader, row, "jwks_ca", None)));
    if !["secret", "secret_file", "public_key_file", "jwks_url"].into_iter().any(|name| row.has(name)) {
        let invalid = Fault::MissingRequired.because("tokens need a key", "set secret, public_key_file or jwks_url");
        row.error("secret", invalid);
    }
    doubts::about_dependents(row, &["jwks_ca"], &["jwks_url"]);
    let client_claims = row.get("client_claims", |text| list(text, values::text)).filter(|names| !names.is_empty());
    let rules = JwtRules {
        keys,
        issuers: row.members("issuer").unwrap_or_else(|| Vec::from_iter(row.get("issuer", values::text))),
        audiences: row.members("audience").unwrap_or_else(|| audiences_in_text(row)),
        leeway: row.get("leeway", |text| duration(text, 0..=HOUR)).unwrap_or(0),
        client_claims: client_claims.unwrap_or_else(|| vec!["sub".to_owned()]),
        tier_claim: row.get("tier_claim", values::text),
        default_tier: row.get("default_tier", |name| tiers.find(name)),
        tiers: tiers.0.iter().map(|tier| tier.name.clone()).zip(0..).collect(),
        counted_claims: Vec::new(),
    };
    row.refuse_unknown(&[]);
    (rules, jwks)
}

/// A key that can verify nothing fails `check`. The daemon goes without it.
fn keys(reader: &Reader<'_>, row: &Row<'_>) -> Vec<VerifyingKey> {
    let secret = reader.secret(row, ["secret", "secret_file"], |text| {
        reader.note_if_public(row, "secret", text);
        Ok(VerifyingKey::from_secret(text))
    });
    let public = row.get("public_key_file", |path| VerifyingKey::all_in_pem(&reader.secret_file(path)?.content));
    let usable =
        |name, key: Parsed<VerifyingKey>| key.map_err(|invalid| row.report(Severity::Tolerated, name, invalid)).ok();
    let secret = secret.and_then(|key| usable(if row.has("secret") { "secret" } else { "secret_file" }, key));
    secret.into_iter().chain(public.into_iter().flatten().filter_map(|key| usable("public_key_file", key))).collect()
}

/// Text with a space is one audience. Without one, `a,b` is also two, which is how a variable gives several.
fn audiences_in_text(row: &Row<'_>) -> Vec<String> {
    let Some(text) = row.get("audience", values::text) else { return Vec::new() };
    if !text.contains(char::is_whitespace) {
        let mut audiences = list(&text, values::text).unwrap_or_default();
        audiences.push(text);
        return audiences;
    }
    let cause = format!("{} is read as one audience, spaces and all", quoted(&text));
    let remedy = "write a list to say which you mean, like [\"My API\"] or [\"web\", \"mobile\"]";
    row.warn("audience", Fault::AmbiguousValue.because(cause, remedy));
    vec![text]
}
