//! JSON Web Tokens. The key decides which algorithms are acceptable, never the token.

use std::sync::Arc;

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Validation};
use serde_json::Value;

use super::clients::{Client, Fingerprint, TierId};
use crate::base::Map;
use crate::base::invalid::{Fault, Parsed};

/// Starts the name of every client that a token identifies, so that none is taken for a client in the files.
pub const NAME_PREFIX: &str = "jwt:";
const CACHED_TOKENS: usize = 50_000;
const MAX_CLAIM_BYTES: usize = 512;

#[derive(Clone)]
pub struct VerifyingKey {
    id: Option<String>,
    key: DecodingKey,
    algorithms: Vec<Algorithm>,
}

impl VerifyingKey {
    pub fn from_secret(secret: &str) -> Parsed<Self> {
        let key = DecodingKey::from_secret(secret.as_bytes());
        key.map(Self::new).map_err(|error| Fault::TypeError.because(error.to_string(), "use a long random secret"))
    }

    pub fn from_pem(pem: &[u8]) -> Parsed<Self> {
        let key = DecodingKey::from_rsa_pem(pem)
            .or_else(|_| DecodingKey::from_ec_pem(pem))
            .or_else(|_| DecodingKey::from_ed_pem(pem));
        let wrong =
            || Fault::TypeError.because("the file holds no public key", "give an RSA, EC or Ed25519 key as PEM");
        key.map(Self::new).map_err(|_| wrong())
    }

    /// The signing keys of a JWKS document. Keys of kinds that we cannot use are passed over.
    pub fn from_jwks(document: &[u8]) -> anyhow::Result<Vec<Self>> {
        let document: Value = serde_json::from_slice(document)?;
        let usable = |entry: &Value| {
            let jwk: Jwk = serde_json::from_value(entry.clone()).ok()?;
            let mut key = Self { id: jwk.common.key_id.clone(), ..Self::new(DecodingKey::from_jwk(&jwk).ok()?) };
            if let Some(only) = entry["alg"].as_str() {
                key.algorithms.retain(|algorithm| only.parse().ok() == Some(*algorithm));
            }
            // A symmetric key in a published set is known to everyone.
            let signs = jwk.common.public_key_use != Some(PublicKeyUse::Encryption);
            (signs && key.key.family() != AlgorithmFamily::Hmac).then_some(key)
        };
        let keys: Vec<Self> = document["keys"].as_array().into_iter().flatten().filter_map(usable).take(100).collect();
        anyhow::ensure!(!keys.is_empty(), "it holds no usable signing key");
        Ok(keys)
    }

    fn new(key: DecodingKey) -> Self {
        Self { id: None, algorithms: key.family().algorithms().to_vec(), key }
    }
}

#[derive(Clone)]
pub struct JwtRules {
    pub keys: Vec<VerifyingKey>,
    pub issuer: Option<String>,
    pub audience: Vec<String>,
    pub leeway: u64,
    pub client_claims: Vec<String>,
    pub tier_claim: Option<String>,
    pub default_tier: Option<TierId>,
    /// By lower-case name.
    pub tiers: Map<String, TierId>,
    /// The claims that policies count by.
    pub counted_claims: Vec<String>,
}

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenFault {
    /// Not a JWT, or genuine but not meant for us.
    Unusable,
    /// Signed by a key that we may not have fetched yet.
    UnknownKey,
    Forged,
}

impl JwtRules {
    /// Checks all but the time, so that the result can be cached.
    pub fn verify(&self, text: &[u8], fetched: &[VerifyingKey]) -> Result<Token, TokenFault> {
        let Ok(header) = jsonwebtoken::decode_header(text) else {
            // `"alg":"none"` lands here: it has the look of a token but names no algorithm that exists.
            let looks_like_jwt = text.starts_with(b"eyJ") && text.iter().filter(|byte| **byte == b'.').count() == 2;
            return Err(if looks_like_jwt { TokenFault::Forged } else { TokenFault::Unusable });
        };
        let mut fault = TokenFault::UnknownKey;
        let named = |key: &&VerifyingKey| key.id.is_none() || header.kid.is_none() || key.id == header.kid;
        for key in self.keys.iter().chain(fetched).filter(named) {
            fault = TokenFault::Forged;
            if !key.algorithms.contains(&header.alg) {
                continue;
            }
            match jsonwebtoken::decode::<Value>(text, &key.key, &self.validation(header.alg)) {
                Ok(token) => return self.read_claims(&token.claims).ok_or(TokenFault::Unusable),
                Err(error) if is_about_claims(error.kind()) => return Err(TokenFault::Unusable),
                Err(_) => {}
            }
        }
        Err(fault)
    }

    fn validation(&self, algorithm: Algorithm) -> Validation {
        let mut validation = Validation::new(algorithm);
        // The library would use the system's clock.
        (validation.validate_exp, validation.validate_nbf) = (false, false);
        validation.required_spec_claims.clear();
        validation.validate_aud = !self.audience.is_empty();
        if validation.validate_aud {
            validation.set_audience(&self.audience);
            validation.required_spec_claims.insert("aud".to_owned());
        }
        if let Some(issuer) = &self.issuer {
            validation.set_issuer(&[issuer]);
            validation.required_spec_claims.insert("iss".to_owned());
        }
        validation
    }

    fn read_claims(&self, claims: &Value) -> Option<Token> {
        let escaped = |name: &String| Some(claim(claims, name)?.replace('%', "%25").replace('/', "%2F"));
        let parts: Vec<String> = self.client_claims.iter().map(escaped).collect::<Option<_>>()?;
        let tier_name = self.tier_claim.as_ref().and_then(|name| claim(claims, name));
        let tier = tier_name.and_then(|name| self.tiers.get(&name.to_lowercase()).copied());
        let time = |name, absent| claims.get(name).map_or(Some(absent), |at| Some((at.as_f64()? * 1000.0) as u64));
        Some(Token {
            client: Client::new(&format!("{NAME_PREFIX}{}", parts.join("/")), tier.or(self.default_tier)),
            claims: self.counted_claims.iter().filter_map(|name| Some((name.clone(), claim(claims, name)?))).collect(),
            valid: time("nbf", 0)?.saturating_sub(self.leeway)..time("exp", u64::MAX)?.saturating_add(self.leeway),
        })
    }
}

fn is_about_claims(kind: &ErrorKind) -> bool {
    matches!(kind, ErrorKind::InvalidIssuer | ErrorKind::InvalidAudience | ErrorKind::MissingRequiredClaim(_))
}

/// A claim by its name or, failing that, by a dotted path.
fn claim(claims: &Value, name: &str) -> Option<String> {
    let text = match claims.get(name).or_else(|| name.split('.').try_fold(claims, Value::get))? {
        Value::String(text) => text.clone(),
        value @ (Value::Number(_) | Value::Bool(_)) => value.to_string(),
        _ => return None,
    };
    (1..=MAX_CLAIM_BYTES).contains(&text.len()).then_some(text)
}

/// Tokens whose signatures have been checked.
#[derive(Default)]
pub struct TokenCache {
    /// Which rules and fetched keys they were checked with.
    checked_with: (u64, u64),
    tokens: Map<Fingerprint, Arc<Token>>,
}

impl TokenCache {
    pub fn get_or_verify(
        &mut self,
        text: &[u8],
        generations: (u64, u64),
        verify: impl FnOnce() -> Result<Token, TokenFault>,
    ) -> Result<Arc<Token>, TokenFault> {
        if std::mem::replace(&mut self.checked_with, generations) != generations {
            self.tokens.clear();
        }
        let fingerprint = Fingerprint::of(text);
        if let Some(token) = self.tokens.get(&fingerprint) {
            return Ok(Arc::clone(token));
        }
        let token = Arc::new(verify()?);
        if self.tokens.len() >= CACHED_TOKENS {
            self.tokens.clear();
        }
        self.tokens.insert(fingerprint, Arc::clone(&token));
        Ok(token)
    }
}
