//! A token's three parts, before anything in them is believed.

use base64::Engine;
use base64::alphabet::URL_SAFE;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use serde_json::Value;

/// Some providers pad, though the standard says not to.
pub const BASE64URL: GeneralPurpose = GeneralPurpose::new(
    &URL_SAFE,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::EnumString)]
#[strum(serialize_all = "UPPERCASE")]
pub enum Algorithm {
    Hs256,
    Hs384,
    Hs512,
    Rs256,
    Rs384,
    Rs512,
    Ps256,
    Ps384,
    Ps512,
    Es256,
    Es256k,
    Es384,
    Es512,
    #[strum(serialize = "EdDSA", serialize = "Ed25519")]
    Ed25519,
}

impl Algorithm {
    pub fn uses_shared_secret(self) -> bool {
        matches!(self, Self::Hs256 | Self::Hs384 | Self::Hs512)
    }
}

/// A token whose signature has not been checked.
pub struct Unverified<'a> {
    pub algorithm: Algorithm,
    pub key_id: Option<String>,
    /// Whether the header asks for an extension. We know none.
    pub has_extension: bool,
    pub signed: &'a [u8],
    pub signature: Vec<u8>,
    payload: &'a [u8],
}

impl<'a> Unverified<'a> {
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let mut parts = text.split(|byte| *byte == b'.');
        let (Some(header), Some(payload), Some(signature), None) =
            (parts.next(), parts.next(), parts.next(), parts.next())
        else {
            return None;
        };
        let signed = &text[..header.len() + 1 + payload.len()];
        let header = json(header)?;
        Some(Self {
            algorithm: header["alg"].as_str()?.parse().ok()?,
            key_id: key_id(&header),
            has_extension: header["b64"] == false || !header["crit"].is_null(),
            signed,
            signature: BASE64URL.decode(signature).ok()?,
            payload,
        })
    }

    pub fn claims(&self) -> Option<Value> {
        json(self.payload)
    }
}

/// The `kid` of a token's header or of a published key.
pub fn key_id(object: &Value) -> Option<String> {
    match &object["kid"] {
        Value::String(id) if !id.is_empty() => Some(id.clone()),
        Value::Number(id) => Some(id.to_string()),
        _ => None,
    }
}

fn json(part: &[u8]) -> Option<Value> {
    serde_json::from_slice(&BASE64URL.decode(part).ok()?).ok()
}
