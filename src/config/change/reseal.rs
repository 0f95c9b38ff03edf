//! Moves the sealed values inside a file to another master key.

use crate::base::invalid::Parsed;
use crate::config::format::Text;
use crate::identity::sealing::Keyring;

pub(super) fn reseal_file(bytes: &[u8], keyring: &Keyring) -> Parsed<Vec<u8>> {
    let text = Text::decode(bytes)?;
    let resealed = keyring.reseal_within(&text.content)?;
    Ok(if resealed == text.content { bytes.to_vec() } else { text.encode(&resealed) })
}
