//! What is inside the sealed texts that a fleet keeps in Redis.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::base::invalid::Parsed;
use crate::identity::clients::Fingerprint;
use crate::identity::sealing::Keyring;

const FORMAT: u32 = 1;
const MAX_UNPACKED_BYTES: u64 = 256 << 20;

/// An entry holds its own name, so that it cannot be passed off under another.
#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    format: u32,
    name: String,
    value: T,
}

pub fn seal_entry(keyring: &Keyring, name: &str, value: &impl Serialize) -> Parsed<String> {
    let envelope = Envelope { format: FORMAT, name: name.to_owned(), value };
    keyring.seal(&serde_json::to_vec(&envelope).unwrap_or_default())
}

pub fn open_entry<T: DeserializeOwned>(keyring: &Keyring, subject: Fingerprint, text: &str) -> Option<T> {
    let Envelope { format, name, value } = serde_json::from_slice(&keyring.open(text).ok()?).ok()?;
    (format == FORMAT && Fingerprint::of(name) == subject).then_some(value)
}

/// Figures are large and repetitive, so they are compressed first.
pub fn pack(keyring: &Keyring, value: &impl Serialize) -> Option<String> {
    let mut packer = DeflateEncoder::new(Vec::new(), Compression::fast());
    packer.write_all(&serde_json::to_vec(&(FORMAT, value)).ok()?).ok()?;
    keyring.seal(&packer.finish().ok()?).ok()
}

pub fn unpack<T: DeserializeOwned>(keyring: &Keyring, text: &str) -> Option<T> {
    let (packed, mut json) = (keyring.open(text).ok()?, Vec::new());
    DeflateDecoder::new(&packed[..]).take(MAX_UNPACKED_BYTES).read_to_end(&mut json).ok()?;
    serde_json::from_slice(&json).ok().and_then(|(format, value): (u32, T)| (format == FORMAT).then_some(value))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::identity::sealing::MasterKey;

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn a_text_opens_only_under_its_own_name_and_key(name in ".{0,9}", value in ".{0,99}") {
            let [own, other] = [(); 2].map(|()| Keyring(vec![MasterKey::generate()]));
            let (entry, packed) = (seal_entry(&own, &name, &value).unwrap(), pack(&own, &value).unwrap());
            let open = |keyring, name: &str| open_entry::<String>(keyring, Fingerprint::of(name), &entry);
            prop_assert_eq!([open(&own, &name), unpack(&own, &packed)], [Some(value.clone()), Some(value)]);
            prop_assert_eq!([open(&own, &format!("{name}.")), open(&other, &name), unpack(&other, &packed)], [None, None, None]);
        }
    }
}
