//! Where the master key is kept.

use std::io::ErrorKind;
use std::path::PathBuf;

use super::format::Text;
use super::state_note;
use crate::base::files::{self, Staged};
use crate::base::invalid::{Fault, Invalid, Parsed};
use crate::identity::sealing::{self, Keyring, MasterKey};

/// The keys are read afresh on each use, so a running gateway follows a rotation.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Vault {
    pub variable: Option<String>,
    pub file: PathBuf,
    /// No key is made while one of these files holds a sealed value.
    pub witnesses: Vec<PathBuf>,
    /// Nor while a gateway runs with this settings file and keeps its state in a place unknown.
    pub settings: Option<PathBuf>,
}

impl Vault {
    pub const VARIABLE: &str = "GATEWAY_MASTER_KEY";

    /// The variable's keys, then the file's. It may be empty.
    pub fn keyring(&self) -> Parsed<Keyring> {
        let stored = files::read(&self.file).map_err(|error| self.unusable(&error))?.unwrap_or_default();
        let text = format!("{} {}", self.variable.as_deref().unwrap_or(""), String::from_utf8_lossy(&stored));
        MasterKey::parse_list(&text).map(Keyring)
    }

    /// A keyring that can seal. The first use makes the key file.
    pub fn keyring_for_sealing(&self) -> Parsed<Keyring> {
        let keyring = self.keyring()?;
        if !keyring.0.is_empty() {
            return Ok(keyring);
        }
        if let Some(objection) = self.objection_to_a_new_key() {
            // Another process may have made the key, and sealed with it, just now.
            return self.keyring().and_then(|keyring| if keyring.0.is_empty() { Err(objection) } else { Ok(keyring) });
        }
        match Staged::with(&self.file, &Self::file_text(&[MasterKey::generate()])).and_then(Staged::commit_new) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(self.unusable(&error)),
            _ => self.keyring(),
        }
    }

    /// For when there is no key.
    pub fn objection_to_a_new_key(&self) -> Option<Invalid> {
        let holds_sealed = |path: &&PathBuf| {
            let text = files::read(path).ok().flatten().and_then(|bytes| Text::decode(&bytes).ok());
            text.is_some_and(|text| sealing::holds_sealed(&text.content))
        };
        let sign = match self.witnesses.iter().find(holds_sealed) {
            Some(path) => format!("{} is sealed with one", path.display()),
            None if self.settings.as_deref().is_some_and(state_note::sees_beacon) => {
                "the running gateway keeps its own in another state folder".to_owned()
            }
            None => return None,
        };
        let cause = format!("there is no master key at {}, and none was made, because {sign}", self.file.display());
        let remedy = format!("give the gateway's --state-dir or its {}, or restore the file", Self::VARIABLE);
        Some(Fault::SealedValueError.because(cause, remedy))
    }

    pub fn store(&self, keys: &[MasterKey]) -> Parsed<()> {
        files::write(&self.file, &Self::file_text(keys)).map_err(|error| self.unusable(&error))
    }

    fn file_text(keys: &[MasterKey]) -> Vec<u8> {
        keys.iter().flat_map(|key| (key.to_hex() + "\n").into_bytes()).collect()
    }

    fn unusable(&self, error: &std::io::Error) -> Invalid {
        let cause = format!("the master key file {} cannot be used: {error}", self.file.display());
        Fault::FileError.because(cause, format!("mend its permissions, or set {}", Self::VARIABLE))
    }
}
