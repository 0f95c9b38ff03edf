//! The Unix sockets in the state folder, by which processes that share it talk.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tokio::net::UnixListener;

/// A socket's path may be little longer than this.
const LONGEST_PATH: usize = 100;

/// Where a socket is. The path holds for as long as this is kept.
pub struct FolderSocket {
    pub path: PathBuf,
    /// A long path is reached through this.
    _folder: File,
}

impl FolderSocket {
    pub fn locate(state_dir: &Path, name: &str) -> io::Result<Self> {
        let (mut path, folder) = (state_dir.join(name), File::open(state_dir)?);
        if path.as_os_str().len() > LONGEST_PATH {
            path = format!("/proc/self/fd/{}/{name}", folder.as_raw_fd()).into();
        }
        Ok(Self { path, _folder: folder })
    }

    /// Takes the socket from whoever had it. Only the folder's owner may.
    pub fn listen(&self) -> io::Result<UnixListener> {
        let _ = std::fs::remove_file(&self.path);
        let listener = UnixListener::bind(&self.path)?;
        std::fs::set_permissions(&self.path, Permissions::from_mode(0o600))?;
        Ok(listener)
    }
}
