//! Where a configuration comes from, and the bytes that were read for one load.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::io::Errno;
use sha2::{Digest, Sha256};

use crate::base::{Map, files};

const PASSING_ERRORS: [Errno; 6] = [Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::IO, Errno::STALE, Errno::AGAIN];

/// The command line and the environment.
#[derive(Clone, Default)]
pub struct Setup {
    pub file: Option<PathBuf>,
    pub overrides: Overrides,
    pub environment: Map<String, String>,
    /// Whether a gateway is already serving this configuration.
    pub is_running: bool,
    /// A command may be looking in the wrong place, so it is warier of making a master key than a gateway is.
    pub is_command: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Overrides {
    /// Settings by their dotted names.
    pub settings: Vec<(&'static str, String)>,
    pub limit: Option<String>,
}

impl Setup {
    pub fn new(file: Option<PathBuf>, overrides: Overrides) -> Self {
        let variables =
            std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        let file = file.map(|path| if path.is_dir() { path.join(FileKind::Settings.usual_name()) } else { path });
        Self { file, overrides, environment: variables.collect(), is_running: false, is_command: false }
    }

    /// Resolves a path that the configuration names.
    pub fn path(&self, written: &str) -> PathBuf {
        self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new("")).join(written)
    }
}

/// The files that make up a configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    Settings,
    Clients,
    ClientCidr,
    Allowlist,
    Blocklist,
    Policies,
    Messages,
}

impl FileKind {
    pub const ALL: [Self; 7] = [
        Self::Settings,
        Self::Clients,
        Self::ClientCidr,
        Self::Allowlist,
        Self::Blocklist,
        Self::Policies,
        Self::Messages,
    ];

    /// Its key under `[files]`, and its usual name without the ending.
    pub fn key(self) -> &'static str {
        match self {
            Self::Settings => "gateway",
            Self::Clients => "clients",
            Self::ClientCidr => "client_cidr",
            Self::Allowlist => "ip_allowlist",
            Self::Blocklist => "ip_blocklist",
            Self::Policies => "rate_limit_policies",
            Self::Messages => "error_messages",
        }
    }

    pub fn usual_name(self) -> String {
        format!("{}.{}", self.key(), if self == Self::Settings { "toml" } else { "csv" })
    }
}

/// A file's bytes, or `None` if it does not exist.
pub type Content = Option<Arc<Vec<u8>>>;

/// Changes whenever the file does, however it was saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(Option<(u64, u64, [i64; 4])>);

impl Stamp {
    pub fn of(path: &Path) -> Self {
        let times = |file: &std::fs::Metadata| [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()];
        Self(std::fs::metadata(path).ok().map(|file| (file.ino(), file.len(), times(&file))))
    }
}

/// Reads each file once, so that one load sees one version of it. Edits are tried out here before they are written.
#[derive(Clone, Default)]
pub struct Sources {
    contents: RefCell<BTreeMap<PathBuf, Content>>,
    stamps: RefCell<BTreeMap<PathBuf, Stamp>>,
}

impl Sources {
    pub fn read(&self, path: &Path) -> io::Result<Content> {
        if let Some(content) = self.contents.borrow().get(path) {
            return Ok(content.clone());
        }
        // Stamped first: a write during the read then shows as a change.
        self.stamps.borrow_mut().insert(path.to_owned(), Stamp::of(path));
        let read_again = |error: &io::Error| {
            // Mending this changes nothing about the file, so it is made to look changed.
            if Errno::from_io_error(error).is_some_and(|errno| PASSING_ERRORS.contains(&errno)) {
                self.stamps.borrow_mut().insert(path.to_owned(), Stamp(None));
            }
        };
        let content = files::read(path).inspect_err(read_again)?.map(Arc::new);
        self.replace(path, content.clone());
        Ok(content)
    }

    pub fn replace(&self, path: &Path, content: Content) {
        self.contents.borrow_mut().insert(path.to_owned(), content);
    }

    pub fn stamps(&self) -> BTreeMap<PathBuf, Stamp> {
        self.stamps.borrow().clone()
    }

    pub fn paths_with_content(&self) -> Vec<PathBuf> {
        let contents = self.contents.borrow();
        let filled = contents.iter().filter(|(_, content)| content.as_ref().is_some_and(|bytes| !bytes.is_empty()));
        filled.map(|(path, _)| path.clone()).collect()
    }

    /// Equal for equal content, wherever the folder is.
    pub fn digest(&self) -> String {
        let mut hash = Sha256::new();
        for (path, bytes) in self.contents.borrow().iter().filter_map(|(path, content)| Some((path, content.as_ref()?)))
        {
            hash.update(path.file_name().unwrap_or_default().as_encoded_bytes());
            hash.update(bytes.len().to_le_bytes());
            hash.update(&**bytes);
        }
        hex::encode(&hash.finalize()[..8])
    }
}
