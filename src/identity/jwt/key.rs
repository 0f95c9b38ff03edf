//! Keys that check a token's signature. One that could verify nothing cannot be made.
//!
//! `jsonwebtoken` only takes keys out of PEM here. It has no ES512, and reports a key that it cannot use just as it
//! reports a forged signature.

use aws_lc_rs::signature::{self, ParsedPublicKey, VerificationAlgorithm};
use aws_lc_rs::{hmac, rsa};
use jsonwebtoken::DecodingKey;

use super::compact::{Algorithm, Unverified};
use crate::base::invalid::{Fault, Invalid, Parsed};
use crate::identity::clients::Fingerprint;

type Methods = [(Algorithm, &'static dyn VerificationAlgorithm)];

const RSA_BITS: std::ops::RangeInclusive<usize> = 2048..=8192;
static RSA: &Methods = &[
    (Algorithm::Rs256, &signature::RSA_PKCS1_2048_8192_SHA256),
    (Algorithm::Rs384, &signature::RSA_PKCS1_2048_8192_SHA384),
    (Algorithm::Rs512, &signature::RSA_PKCS1_2048_8192_SHA512),
    (Algorithm::Ps256, &signature::RSA_PSS_2048_8192_SHA256),
    (Algorithm::Ps384, &signature::RSA_PSS_2048_8192_SHA384),
    (Algorithm::Ps512, &signature::RSA_PSS_2048_8192_SHA512),
];
/// A point is on one of these curves at most, so it gets one of the algorithms.
static ELLIPTIC: &Methods = &[
    (Algorithm::Es256, &signature::ECDSA_P256_SHA256_FIXED),
    (Algorithm::Es256k, &signature::ECDSA_P256K1_SHA256_FIXED),
    (Algorithm::Es384, &signature::ECDSA_P384_SHA384_FIXED),
    (Algorithm::Es512, &signature::ECDSA_P521_SHA512_FIXED),
];
static EDWARDS: &Methods = &[(Algorithm::Ed25519, &signature::ED25519)];

/// A key, ready for each algorithm that it may be used with.
#[derive(Clone)]
pub struct VerifyingKey {
    pub(super) id: Option<String>,
    material: Fingerprint,
    verifiers: Vec<(Algorithm, Verifier)>,
}

#[derive(Clone)]
enum Verifier {
    Secret(Box<hmac::Key>),
    Public(ParsedPublicKey),
}

impl VerifyingKey {
    pub fn from_secret(secret: &str) -> Parsed<Self> {
        // Anyone who has the public key could sign with it as a secret, and no real token is signed so.
        if secret.contains("PUBLIC KEY-----") || secret.contains("CERTIFICATE-----") {
            return Err(unusable("this is a public key, not a shared secret", "name its file in public_key_file"));
        }
        if secret.is_empty() {
            return Err(Fault::TypeError.because("the secret is empty", "use a long random secret"));
        }
        let hashes = [
            (Algorithm::Hs256, hmac::HMAC_SHA256),
            (Algorithm::Hs384, hmac::HMAC_SHA384),
            (Algorithm::Hs512, hmac::HMAC_SHA512),
        ];
        let verifier =
            |(algorithm, hash)| (algorithm, Verifier::Secret(hmac::Key::new(hash, secret.as_bytes()).into()));
        Ok(Self { id: None, material: Fingerprint::of(secret), verifiers: hashes.map(verifier).into() })
    }

    /// Each key in a PEM file. Of certificates only the first counts, because the rest are its authorities.
    pub fn all_in_pem(text: &str) -> Parsed<Vec<Parsed<Self>>> {
        let (mut keys, mut has_certificate) = (Vec::new(), false);
        for block in text.split("-----BEGIN ").skip(1).filter(|block| !block.starts_with("EC PARAMETERS")) {
            let is_certificate = block.starts_with("CERTIFICATE");
            if !(is_certificate && has_certificate) {
                keys.push(Self::from_pem(&format!("-----BEGIN {block}")));
            }
            has_certificate |= is_certificate;
        }
        // A file that is cut short may be on its way, and must not displace the key in use.
        if keys.is_empty() || !text.contains("-----END ") {
            return Err(Fault::TypeError.because("the file holds no public key", USABLE_KINDS));
        }
        Ok(keys)
    }

    /// A public key or a certificate.
    pub(super) fn from_pem(pem: &str) -> Parsed<Self> {
        if pem.contains("PRIVATE KEY-----") {
            return Err(unusable("this is a private key", "give its public key, from `openssl pkey -pubout`"));
        }
        let inside = |read: fn(&[u8]) -> jsonwebtoken::errors::Result<DecodingKey>| {
            read(pem.as_bytes()).ok()?.try_get_as_bytes().ok().map(<[u8]>::to_vec)
        };
        if let Some(key) = inside(DecodingKey::from_rsa_pem) {
            Self::from_rsa(&key)
        } else if let Some(point) = inside(DecodingKey::from_ec_pem) {
            Self::from_point(&point)
        } else {
            Self::from_edwards(&inside(DecodingKey::from_ed_pem).unwrap_or_default())
        }
    }

    /// From DER.
    pub(super) fn from_rsa(der: &[u8]) -> Parsed<Self> {
        let key = rsa::PublicKey::from_der(der).map_err(|_| unknown_kind())?;
        let bits = key.modulus_len() * 8 - key.modulus().first_byte().leading_zeros() as usize;
        if !RSA_BITS.contains(&bits) {
            return Err(unusable(format!("the RSA key has {bits} bits"), USABLE_KINDS));
        }
        Self::public(der, RSA)
    }

    /// From a point on an elliptic curve, as SEC 1 writes it.
    pub(super) fn from_point(point: &[u8]) -> Parsed<Self> {
        Self::public(point, ELLIPTIC)
    }

    pub(super) fn from_edwards(key: &[u8]) -> Parsed<Self> {
        Self::public(key, EDWARDS)
    }

    /// The key for this one algorithm.
    pub(super) fn only_for(mut self, name: &str) -> Parsed<Self> {
        self.verifiers.retain(|(algorithm, _)| name.parse() == Ok(*algorithm));
        if self.verifiers.is_empty() {
            return Err(unusable("its alg is not a signature that such a key makes", "publish it with the right one"));
        }
        Ok(self)
    }

    /// A key or a token without an id could be any.
    pub(super) fn is_named_by(&self, token: &Unverified<'_>) -> bool {
        self.id.is_none() || token.key_id.is_none() || self.id == token.key_id
    }

    pub(super) fn verifies(&self, token: &Unverified<'_>) -> bool {
        match self.verifiers.iter().find(|(algorithm, _)| *algorithm == token.algorithm) {
            Some((_, Verifier::Secret(key))) => hmac::verify(key, token.signed, &token.signature).is_ok(),
            Some((_, Verifier::Public(key))) => key.verify_sig(token.signed, &token.signature).is_ok(),
            None => false,
        }
    }

    fn public(bytes: &[u8], methods: &Methods) -> Parsed<Self> {
        let mut verifiers = Vec::new();
        for (algorithm, method) in methods {
            verifiers.extend(ParsedPublicKey::new(*method, bytes).ok().map(|key| (*algorithm, Verifier::Public(key))));
        }
        if verifiers.is_empty() {
            return Err(unknown_kind());
        }
        Ok(Self { id: None, material: Fingerprint::of(bytes), verifiers })
    }
}

impl PartialEq for VerifyingKey {
    fn eq(&self, other: &Self) -> bool {
        let algorithm = |(algorithm, _): &(Algorithm, Verifier)| *algorithm;
        (&self.id, self.material) == (&other.id, other.material)
            && self.verifiers.iter().map(algorithm).eq(other.verifiers.iter().map(algorithm))
    }
}

const USABLE_KINDS: &str = "use an RSA key of 2048 to 8192 bits, or a P-256, P-384, P-521, secp256k1 or Ed25519 key";

pub(super) fn unknown_kind() -> Invalid {
    unusable("the key is damaged or of an unknown kind", USABLE_KINDS)
}

fn unusable(why: impl std::fmt::Display, remedy: &str) -> Invalid {
    Fault::UnusableKey.because(format!("{why}, so it can verify no token"), remedy)
}
