//! Where the master key is kept.

use std::io::ErrorKind;
use std::path::PathBuf;

use crate::base::files::{self, Staged};
use crate::base::invalid::{Fault, Invalid, Parsed};
use crate::identity::sealing::{Keyring, MasterKey};

/// The keys are read afresh on each use, so a running gateway follows a rotation.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Vault {
    pub variable: Option<String>,
    pub file: PathBuf,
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
        match Staged::with(&self.file, &Self::file_text(&[MasterKey::generate()])).and_then(Staged::commit_new) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(self.unusable(&error)),
            _ => self.keyring(),
        }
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
