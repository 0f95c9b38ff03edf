//! The last versions of the configuration files, sealed because they may hold hand-typed keys.
//!
//! A version is one file: a line of JSON, then a line `<name> <sealed bytes>` for each file that existed.

use std::io::BufRead;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

use super::redact;
use super::reseal::reseal_file;
use crate::base::files;
use crate::config::format::Text;
use crate::config::sources::Content;
use crate::config::{FileKind, Vault};
use crate::identity::sealing::Keyring;

const FORMAT: u32 = 1;
const KEPT: usize = 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Version {
    format: u32,
    pub version: u64,
    pub time: u64,
    pub by: String,
    pub action: String,
    pub digest: String,
}

impl Version {
    pub fn new(version: u64, time: u64, by: &str, action: &str, digest: String) -> Self {
        Self { format: FORMAT, version, time, by: by.to_owned(), action: action.to_owned(), digest }
    }
}

/// In the order of [`FileKind::ALL`].
pub type Contents = Vec<Content>;

pub struct History {
    folder: PathBuf,
    vault: Vault,
}

impl History {
    pub fn new(state_dir: &Path, vault: Vault) -> Self {
        Self { folder: state_dir.join("history"), vault }
    }

    /// Oldest first.
    pub fn versions(&self) -> Vec<Version> {
        let first_line = |path: &Path| std::io::BufReader::new(std::fs::File::open(path).ok()?).lines().next()?.ok();
        let named = files::list(&self.folder).into_iter().filter(|(name, _)| name.ends_with(".version"));
        named.filter_map(|(_, path)| serde_json::from_str(&first_line(&path)?).ok()).collect()
    }

    pub fn record(&self, version: &Version, contents: &Contents) -> anyhow::Result<()> {
        let earlier = self.versions();
        // With the wrong key, each new version would push out one that the right key can still open.
        if let Some(latest) = earlier.last() {
            self.contents(latest.version)
                .with_context(|| format!("to start afresh, remove {}", self.folder.display()))?;
        }
        self.write(version, contents, &self.vault.keyring_for_sealing()?)?;
        for old in earlier.iter().rev().skip(KEPT - 1) {
            std::fs::remove_file(self.path(old.version))?;
        }
        Ok(())
    }

    pub fn contents(&self, version: u64) -> anyhow::Result<Contents> {
        let bytes = std::fs::read(self.path(version)).with_context(|| format!("version {version} is not kept"))?;
        let (text, keyring) = (String::from_utf8_lossy(&bytes), self.vault.keyring()?);
        let head: Version = serde_json::from_str(text.lines().next().unwrap_or(""))?;
        ensure!(head.format == FORMAT, "version {version} was written by a newer gateway");
        let content = |kind: &FileKind| {
            let sealed = text.lines().skip(1).find_map(|line| line.strip_prefix(kind.key())?.strip_prefix(' '));
            Ok(sealed.map(|sealed| keyring.open(sealed)).transpose()?.map(Arc::new))
        };
        FileKind::ALL.iter().map(content).collect()
    }

    /// Whether a later version holds a key in sealed or hashed form, which `version` may hold in plain text.
    pub(super) fn has_sealed_keys_since(&self, version: u64) -> bool {
        let is_sealing = |bytes: &Arc<Vec<u8>>| {
            Text::decode(bytes).is_ok_and(|text| text.content.contains("enc:v1:") || text.content.contains("sha256:"))
        };
        let later = self.versions().into_iter().filter(|kept| kept.version > version);
        later.filter_map(|kept| self.contents(kept.version).ok()).any(|files| files.iter().flatten().any(is_sealing))
    }

    /// For each file that differs from the version before, its name and a unified diff without secrets.
    pub fn changes(&self, version: u64) -> anyhow::Result<Vec<(String, String)>> {
        let after = self.contents(version)?;
        let before = self.contents(version.saturating_sub(1)).unwrap_or_else(|_| vec![None; after.len()]);
        let differing = FileKind::ALL.iter().zip(before.iter().zip(&after)).filter(|(_, (old, new))| old != new);
        let diff = |(kind, (old, new)): (&FileKind, (&Content, &Content))| {
            let [old, new] =
                [old, new].map(|content| redact::shown(*kind, content.as_deref().map_or(&[], Vec::as_slice)));
            let diff = similar::TextDiff::configure().timeout(std::time::Duration::from_secs(1)).diff_lines(&old, &new);
            (kind.usual_name(), crate::base::clip(&diff.unified_diff().to_string(), 256 << 10).to_owned())
        };
        Ok(differing.map(diff).collect())
    }

    /// Seals every version, and the sealed values inside it, afresh with the keyring's first key.
    pub fn reseal(&self, keyring: &Keyring) -> anyhow::Result<()> {
        for version in self.versions() {
            let reseal = |content: Content| content.map(|bytes| reseal_file(&bytes, keyring).map(Arc::new)).transpose();
            let contents = self.contents(version.version)?.into_iter().map(reseal).collect::<Result<_, _>>()?;
            self.write(&version, &contents, keyring)?;
        }
        Ok(())
    }

    fn write(&self, version: &Version, contents: &Contents, keyring: &Keyring) -> anyhow::Result<()> {
        let mut text = serde_json::to_string(version)? + "\n";
        for (kind, bytes) in
            FileKind::ALL.iter().zip(contents).filter_map(|(kind, bytes)| Some((kind, bytes.as_ref()?)))
        {
            text.extend([kind.key(), " ", &keyring.seal(bytes)?, "\n"]);
        }
        files::remove_staged(&self.folder);
        Ok(files::write(&self.path(version.version), text.as_bytes())?)
    }

    fn path(&self, version: u64) -> PathBuf {
        self.folder.join(format!("{version:010}.version"))
    }
}
