//! A socket in the state folder, by which a command has the running gateway take in a change, and waits until it has.

use std::fs::{File, Permissions};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::UnixListener;
use tokio::task::{AbortHandle, spawn_blocking};

/// The version of this exchange, and the only byte that is sent.
const DONE: u8 = 1;
/// Long enough for a reload of the largest files.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
/// A socket's path may be little longer than this.
const LONGEST_SOCKET_PATH: usize = 100;

/// Answers until it is dropped.
pub struct Bell(AbortHandle);

impl Bell {
    /// Runs `catch_up` for each caller, one at a time. The caller must own the state folder.
    pub fn answer(state_dir: &Path, catch_up: impl Fn() + Send + Sync + 'static) -> io::Result<Self> {
        let (socket, _folder) = locate(state_dir)?;
        let _ = std::fs::remove_file(&socket);
        let (listener, catch_up) = (UnixListener::bind(&socket)?, Arc::new(catch_up));
        std::fs::set_permissions(&socket, Permissions::from_mode(0o600))?;
        let answering = tokio::spawn(async move {
            loop {
                let Ok((mut caller, _)) = listener.accept().await else {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                    continue;
                };
                let catch_up = Arc::clone(&catch_up);
                if spawn_blocking(move || catch_up()).await.is_ok() {
                    let _ = caller.write_u8(DONE).await;
                }
            }
        });
        Ok(Self(answering.abort_handle()))
    }

    /// Returns once the running gateway has caught up, and says whether there is one.
    pub fn ring(state_dir: &Path) -> io::Result<bool> {
        let connected = locate(state_dir).and_then(|(socket, _folder)| UnixStream::connect(socket));
        let mut gateway = match connected {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) => {
                return Ok(false);
            }
            connected => connected?,
        };
        gateway.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        gateway.read_exact(&mut [0])?;
        Ok(true)
    }
}

impl Drop for Bell {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// The socket's path, which holds for as long as the folder is kept open.
fn locate(state_dir: &Path) -> io::Result<(PathBuf, File)> {
    let (direct, folder) = (state_dir.join("bell.sock"), File::open(state_dir)?);
    if direct.as_os_str().len() <= LONGEST_SOCKET_PATH {
        return Ok((direct, folder));
    }
    Ok((format!("/proc/self/fd/{}/bell.sock", folder.as_raw_fd()).into(), folder))
}
