//! Which tokens identify a caller, and as whom.

use serde_json::Value;

use super::claims;
use super::compact::Unverified;
use super::key::VerifyingKey;
use super::published::PublishedKeys;
use crate::base::Map;
use crate::identity::clients::{Client, TierId};

/// Starts the name of every client that a token identifies, so that none is taken for a client in the files.
pub const NAME_PREFIX: &str = "jwt:";

/// The `[identity.jwt]` settings.
#[derive(Clone)]
pub struct JwtRules {
    pub keys: Vec<VerifyingKey>,
    /// Empty for any, as `audiences` is.
    pub issuers: Vec<String>,
    pub audiences: Vec<String>,
    pub leeway: u64,
    pub client_claims: Vec<String>,
    pub tier_claim: Option<String>,
    pub default_tier: Option<TierId>,
    /// By lower-case name.
    pub tiers: Map<String, TierId>,
    /// The claims that policies count by.
    pub counted_claims: Vec<String>,
}

/// What is kept of a verified token.
#[derive(Debug)]
pub struct Token {
    pub client: Client,
    claims: Vec<(String, String)>,
    valid: std::ops::Range<u64>,
}

impl Token {
    pub fn claim(&self, name: &str) -> Option<&str> {
        self.claims.iter().find(|(claim, _)| claim == name).map(|(_, value)| value.as_str())
    }

    pub fn is_valid_at(&self, now: u64) -> bool {
        self.valid.contains(&now)
    }
}

/// Why a token identifies nobody.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenFault {
    /// Not a JWT, or not meant for us.
    Unusable,
    /// It names a key that we may not have fetched yet.
    UnknownKey,
    /// The published key that it names did not sign it. It is forged, unless the provider has replaced that key.
    WrongKey,
    /// Signed by a key that is no longer published.
    RetiredKey,
    Forged,
}

impl JwtRules {
    /// Checks all but the time, so that the result can be cached. `published` is `None` without a `jwks_url`.
    pub fn verify(&self, text: &[u8], published: Option<&PublishedKeys>) -> Result<Token, TokenFault> {
        let Some(token) = Unverified::parse(text) else {
            // `"alg":"none"` lands here: it has the look of a token but names no algorithm that exists.
            let looks_like_jwt = text.starts_with(b"eyJ") && text.iter().filter(|byte| **byte == b'.').count() == 2;
            return Err(if looks_like_jwt { TokenFault::Forged } else { TokenFault::Unusable });
        };
        let (current, retired) = published.map_or((&[][..], &[][..]), |keys| (&keys.current, &keys.retired));
        let is_named = |key: &VerifyingKey| key.is_named_by(&token);
        let has_signed = |key: &VerifyingKey| is_named(key) && key.verifies(&token);
        let claims = token.claims().filter(|claims| !token.has_extension && self.is_meant_for_us(claims));
        if self.keys.iter().chain(current).any(has_signed) {
            return claims.and_then(|claims| self.read_claims(&claims)).ok_or(TokenFault::Unusable);
        }
        if retired.iter().any(has_signed) {
            return Err(TokenFault::RetiredKey);
        }
        let may_be_published = published.is_some() && !token.algorithm.uses_shared_secret();
        let has_its_key = current.iter().any(is_named) || (!may_be_published && !self.keys.is_empty());
        // Fetching the keys again would not help a token that is meant for someone else.
        Err(match (has_its_key, may_be_published && claims.is_some()) {
            (true, true) => TokenFault::WrongKey,
            (true, false) => TokenFault::Forged,
            (false, true) => TokenFault::UnknownKey,
            (false, false) => TokenFault::Unusable,
        })
    }

    fn is_meant_for_us(&self, claims: &Value) -> bool {
        let has_one_of = |name: &str, wanted: &[String]| {
            let members = claims[name].as_array().map_or(std::slice::from_ref(&claims[name]), Vec::as_slice);
            wanted.is_empty() || members.iter().any(|member| wanted.iter().any(|one| member == one))
        };
        // Cognito's access tokens have no `aud`, and name the application here.
        let audience = if claims["aud"].is_null() && claims["token_use"] == "access" { "client_id" } else { "aud" };
        has_one_of("iss", &self.issuers) && has_one_of(audience, &self.audiences)
    }

    fn read_claims(&self, claims: &Value) -> Option<Token> {
        let escaped = |name: &String| Some(claims::value(claims, name)?.replace('%', "%25").replace('/', "%2F"));
        let parts: Vec<String> = self.client_claims.iter().map(escaped).collect::<Option<_>>()?;
        let counted = |name: &String| Some((name.clone(), claims::value(claims, name)?));
        let time = |name, absent| claims.get(name).map_or(Some(absent), |at| Some((at.as_f64()? * 1000.0) as u64));
        Some(Token {
            client: Client::new(&format!("{NAME_PREFIX}{}", parts.join("/")), self.tier(claims).or(self.default_tier)),
            claims: self.counted_claims.iter().filter_map(counted).collect(),
            valid: time("nbf", 0)?.saturating_sub(self.leeway)..time("exp", u64::MAX)?.saturating_add(self.leeway),
        })
    }

    /// The first member of the claim that names a tier.
    fn tier(&self, claims: &Value) -> Option<TierId> {
        let name = self.tier_claim.as_ref()?;
        let named = |text: &str| self.tiers.get(&text.to_lowercase()).copied();
        // OAuth writes a list of scopes as one text.
        let is_scope = matches!(name.as_str(), "scope" | "scp");
        claims::members(claims, name)
            .find_map(|member| if is_scope { member.split(' ').find_map(named) } else { named(&member) })
    }
}
