//! Secrets at rest: `enc:v1:<key id>:<base64url of nonce, AES-256-GCM ciphertext and tag>`.

use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{Aead, KeyInit};
use base64::prelude::*;

use crate::base::invalid::{Fault, Parsed};
use crate::base::{random, values};
use crate::limit::digest;

const PREFIX: &str = "enc:v1:";
const NONCE_BYTES: usize = 12;

pub fn is_sealed(text: &str) -> bool {
    text.starts_with(PREFIX)
}

/// Whether a file's text has a sealed value outside its comments.
pub fn holds_sealed(text: &str) -> bool {
    text.lines().any(|line| line.contains(PREFIX) && !line.trim_start().starts_with('#'))
}

/// A new random secret that is safe in a header, a URL and a spreadsheet.
pub fn new_secret(prefix: &str) -> String {
    format!("{prefix}{}", hex::encode(random::<24>()))
}

#[derive(Clone)]
pub struct MasterKey {
    bytes: [u8; 32],
    id: String,
}

impl MasterKey {
    pub fn generate() -> Self {
        Self::new(random())
    }

    /// One or more keys, each as 64 hex digits or as base64.
    pub fn parse_list(text: &str) -> Parsed<Vec<Self>> {
        values::list(text, |key| {
            let bytes = hex::decode(key).ok().or_else(|| BASE64_STANDARD.decode(key).ok());
            bytes.and_then(|bytes| bytes.try_into().ok()).map(Self::new).ok_or_else(|| {
                let cause = "the master key is not 32 bytes in hex or base64";
                Fault::SealedValueError.because(cause, "restore it, or make a first one with `openssl rand -hex 32`")
            })
        })
    }

    pub fn to_hex(&self) -> String {
        hex::encode(self.bytes)
    }

    fn new(bytes: [u8; 32]) -> Self {
        Self { bytes, id: format!("{:08x}", digest(b'm', &bytes) >> 32) }
    }

    fn cipher(&self) -> Aes256Gcm {
        Aes256Gcm::new(&self.bytes.into())
    }
}

/// The first key seals and any of them opens, which lets a rotation stop half way.
#[derive(Clone, Default)]
pub struct Keyring(pub Vec<MasterKey>);

impl Keyring {
    pub fn seal(&self, plain: &[u8]) -> Parsed<String> {
        let unusable = || Fault::SealedValueError.because("there is no master key", "set GATEWAY_MASTER_KEY");
        let key = self.0.first().ok_or_else(unusable)?;
        let nonce: [u8; NONCE_BYTES] = random();
        let sealed = key.cipher().encrypt(&nonce.into(), plain).map_err(|_| unusable())?;
        Ok(format!("{PREFIX}{}:{}", key.id, BASE64_URL_SAFE_NO_PAD.encode([&nonce[..], &sealed].concat())))
    }

    pub fn open(&self, sealed: &str) -> Parsed<Vec<u8>> {
        let damaged = || Fault::SealedValueError.because("the sealed value is damaged", "restore it or set a new one");
        let (id, body) = sealed.strip_prefix(PREFIX).and_then(|rest| rest.split_once(':')).ok_or_else(damaged)?;
        let key = self.0.iter().find(|key| key.id == id).ok_or_else(|| {
            let cause = if self.0.is_empty() { "the master key is missing" } else { "the master key is the wrong one" };
            let remedy = "set GATEWAY_MASTER_KEY to the key that sealed this value, or restore its master.key file";
            Fault::SealedValueError.because(cause, remedy)
        })?;
        let body = BASE64_URL_SAFE_NO_PAD.decode(body).map_err(|_| damaged())?;
        let (nonce, ciphertext) = body.split_first_chunk::<NONCE_BYTES>().ok_or_else(damaged)?;
        key.cipher().decrypt(&(*nonce).into(), ciphertext).map_err(|_| damaged())
    }

    /// The text behind a sealed value, or a plain one as it is.
    pub fn reveal(&self, text: &str) -> Parsed<String> {
        if is_sealed(text) { Ok(String::from_utf8_lossy(&self.open(text)?).into_owned()) } else { Ok(text.to_owned()) }
    }

    /// Seals every sealed value in `text` afresh with the first key, and leaves all else as it is.
    pub fn reseal_within(&self, text: &str) -> Parsed<String> {
        let mut pieces = text.split(PREFIX);
        let mut resealed = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let end = piece.find(|c: char| !c.is_ascii_alphanumeric() && !matches!(c, ':' | '-' | '_'));
            let (value, rest) = piece.split_at(end.unwrap_or(piece.len()));
            let value = format!("{PREFIX}{value}");
            // A comment may mention the prefix without holding a value.
            let is_value = value.matches(':').count() == 3;
            resealed += &if is_value { self.seal(&self.open(&value)?)? } else { value };
            resealed += rest;
        }
        Ok(resealed)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn only_the_right_key_opens_an_unaltered_value(plain in ".{0,40}", spot in 16..40usize) {
            let (old, new) = (Keyring(vec![MasterKey::generate()]), Keyring(vec![MasterKey::generate()]));
            let sealed = old.seal(plain.as_bytes()).unwrap();
            prop_assert_eq!(old.reveal(&sealed), Ok(plain.clone()));
            prop_assert!(new.open(&sealed).unwrap_err().cause.contains("wrong"));

            let mut altered = sealed.clone();
            altered.replace_range(spot..=spot, if &sealed[spot..=spot] == "A" { "B" } else { "A" });
            prop_assert!(old.open(&altered).is_err());

            let both = Keyring([new.0.clone(), old.0].concat());
            let line = both.reseal_within(&format!("# like enc:v1:…,{sealed},end")).unwrap();
            let cells: Vec<&str> = line.split(',').collect();
            prop_assert_eq!((cells[0], new.reveal(cells[1]), cells[2]), ("# like enc:v1:…", Ok(plain), "end"));
        }
    }
}
