//! A socket in the state folder, by which a command has the running gateway take in a change, and waits until it has.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::task::{AbortHandle, spawn_blocking};

use super::sockets::FolderSocket;

const NAME: &str = "bell.sock";
/// The version of this exchange, and the only byte that is sent.
const DONE: u8 = 1;
/// Long enough for a reload of the largest files.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

/// Answers until it is dropped.
pub struct Bell(AbortHandle);

impl Bell {
    /// Runs `catch_up` for each caller, one at a time. The caller must own the state folder.
    pub fn answer(state_dir: &Path, catch_up: impl Fn() + Send + Sync + 'static) -> io::Result<Self> {
        let (listener, catch_up) = (FolderSocket::locate(state_dir, NAME)?.listen()?, Arc::new(catch_up));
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
        let connected = FolderSocket::locate(state_dir, NAME).and_then(|socket| UnixStream::connect(&socket.path));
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
