//! The keys that a provider publishes.

use anyhow::{Context, ensure};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::PublicKeyComponents;
use base64::Engine;
use serde_json::Value;

use super::compact::{BASE64URL, key_id};
use super::key::{VerifyingKey, unknown_kind};
use crate::base::invalid::{Parsed, quoted};

/// A token without a key id is tried with each.
const MAX_KEYS: usize = 100;
const MAX_RETIRED: usize = 20;

#[derive(Default)]
pub struct PublishedKeys {
    pub(super) current: Vec<VerifyingKey>,
    /// Keys that were published earlier, the latest first. They identify nobody, but what they signed is no forgery.
    pub(super) retired: Vec<VerifyingKey>,
    /// Each signing key that was passed over, and why.
    pub problems: Vec<String>,
}

impl PublishedKeys {
    /// The keys once `document` has replaced these, or `None` if it has the same ones in any order.
    pub fn after(&self, document: &[u8]) -> anyhow::Result<Option<Self>> {
        let document = document.strip_prefix("\u{feff}".as_bytes()).unwrap_or(document);
        let document: Value = serde_json::from_slice(document).context("it is not JSON")?;
        ensure!(document["jwks_uri"].is_null(), "it is a discovery document; set jwks_url to its jwks_uri");
        let (mut current, mut problems) = (Vec::new(), Vec::new());
        for (id, key) in signing_keys(&document) {
            let name = quoted(id.as_deref().unwrap_or(""));
            match key {
                Ok(_) if current.len() == MAX_KEYS => {
                    problems.push(format!("the keys from {name} on, which are past the limit of {MAX_KEYS}"));
                    break;
                }
                Ok(mut key) => {
                    key.id = id;
                    current.push(key);
                }
                Err(invalid) if problems.len() < MAX_KEYS => problems.push(format!("the key {name}: {invalid}")),
                Err(_) => {}
            }
        }
        let first_problem = problems.first().map(|problem| format!(" ({problem})")).unwrap_or_default();
        ensure!(!current.is_empty(), "it holds no usable signing key{first_problem}");
        let has_same_keys = current.iter().all(|key| self.current.contains(key))
            && self.current.iter().all(|key| current.contains(key));
        if has_same_keys && problems.len() == self.problems.len() {
            return Ok(None);
        }
        let earlier = self.current.iter().chain(&self.retired);
        let retired = earlier.filter(|key| !current.contains(key)).take(MAX_RETIRED).cloned().collect();
        Ok(Some(Self { current, retired, problems }))
    }
}

/// From a JWKS, or from the object of certificates by id that Google and Firebase publish.
fn signing_keys(document: &Value) -> impl Iterator<Item = (Option<String>, Parsed<VerifyingKey>)> {
    let listed = document["keys"].as_array().into_iter().flatten().filter(|entry| is_for_signatures(entry));
    let certificates = document.as_object().into_iter().flatten().filter_map(|(id, pem)| {
        let pem = pem.as_str().filter(|pem| pem.starts_with("-----BEGIN"))?;
        Some((Some(id.clone()), VerifyingKey::from_pem(pem)))
    });
    listed.map(|entry| (key_id(entry), from_jwk(entry))).chain(certificates)
}

fn is_for_signatures(entry: &Value) -> bool {
    let allows = |operations: &Vec<Value>| {
        operations.is_empty() || operations.iter().any(|one| one == "verify" || one == "sign")
    };
    entry["use"] != "enc" && entry["key_ops"].as_array().is_none_or(allows)
}

/// A symmetric key is refused, because in a published set it is known to everyone.
fn from_jwk(entry: &Value) -> Parsed<VerifyingKey> {
    let key = match (entry["kty"].as_str(), entry["x5c"][0].as_str()) {
        (Some("RSA"), _) if entry["n"].is_string() => VerifyingKey::from_rsa(&rsa_der(entry).ok_or_else(unknown_kind)?),
        (Some("EC"), _) if entry["x"].is_string() => VerifyingKey::from_point(&point(entry).ok_or_else(unknown_kind)?),
        (Some("OKP"), _) if entry["crv"] == "Ed25519" => {
            VerifyingKey::from_edwards(&bytes(&entry["x"]).ok_or_else(unknown_kind)?)
        }
        (_, Some(der)) => {
            VerifyingKey::from_pem(&format!("-----BEGIN CERTIFICATE-----\n{der}\n-----END CERTIFICATE-----\n"))
        }
        _ => Err(unknown_kind()),
    }?;
    match entry["alg"].as_str().filter(|name| !name.is_empty()) {
        Some(name) => key.only_for(name),
        None => Ok(key),
    }
}

fn rsa_der(entry: &Value) -> Option<Vec<u8>> {
    let components = PublicKeyComponents { n: number(&entry["n"])?, e: number(&entry["e"])? };
    Some(components.as_der().ok()?.as_ref().to_vec())
}

fn point(entry: &Value) -> Option<Vec<u8>> {
    let width: usize = match entry["crv"].as_str()? {
        "P-256" | "secp256k1" | "P-256K" => 32,
        "P-384" => 48,
        "P-521" => 66,
        _ => return None,
    };
    let mut point = vec![4];
    for coordinate in [number(&entry["x"])?, number(&entry["y"])?] {
        point.resize(point.len() + width.checked_sub(coordinate.len())?, 0);
        point.extend(coordinate);
    }
    Some(point)
}

/// Without leading zeros, which some providers add and others drop.
fn number(value: &Value) -> Option<Vec<u8>> {
    Some(bytes(value)?.into_iter().skip_while(|byte| *byte == 0).collect())
}

/// In either alphabet of base64.
fn bytes(value: &Value) -> Option<Vec<u8>> {
    BASE64URL.decode(value.as_str()?.trim().replace('+', "-").replace('/', "_")).ok()
}
