//! After a takeover, the old process finishes its requests against the counters of the new one.
//!
//! Whoever owns the state folder listens on a socket in it. In version 1, a connection carries one [`Call`] as JSON,
//! and then its outcome as JSON.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{Instant, sleep, timeout};

use super::claim::{Answer, Answers};
use super::embedded::Declined;
use super::local::{Call, Local};

pub const SOCKET_NAME: &str = "counters.1.sock";
/// How long the new process may take to load the counters.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY_EVERY: Duration = Duration::from_millis(10);
const MAX_MESSAGE_BYTES: u64 = 16 << 20;

type Outcome = Result<Vec<Answer>, Declined>;

pub struct Successor {
    socket: PathBuf,
    /// Set once it has kept a call waiting in vain, so that no later call waits.
    is_lost: AtomicBool,
}

impl Successor {
    pub fn new(socket: PathBuf) -> Self {
        Self { socket, is_lost: AtomicBool::new(false) }
    }

    pub async fn run(&self, call: &Call) -> Result<Answers, Declined> {
        let started = Instant::now();
        loop {
            match timeout(PATIENCE, self.ask(call)).await {
                // It has not opened the socket yet, or has itself been taken over.
                Ok(Err(_) | Ok(Err(Declined::Retired)))
                    if started.elapsed() < PATIENCE && !self.is_lost.load(Relaxed) =>
                {
                    sleep(RETRY_EVERY).await;
                }
                Ok(Ok(outcome)) => return outcome.map(Answers::from_vec),
                Ok(Err(_)) | Err(_) => {
                    self.is_lost.store(true, Relaxed);
                    return Err(Declined::Retired);
                }
            }
        }
    }

    async fn ask(&self, call: &Call) -> io::Result<Outcome> {
        let mut stream = UnixStream::connect(&self.socket).await?;
        stream.write_all(&serde_json::to_vec(call)?).await?;
        stream.shutdown().await?;
        receive(&mut stream).await
    }
}

/// Answers the processes that came before this one, for as long as it is polled.
pub async fn serve(listener: UnixListener, local: Arc<Local>) {
    loop {
        let Ok((mut stream, _)) = listener.accept().await else {
            sleep(RETRY_EVERY).await;
            continue;
        };
        let local = Arc::clone(&local);
        tokio::spawn(timeout(PATIENCE, async move {
            let outcome: Outcome = local.run(&receive(&mut stream).await?).map(Answers::into_vec);
            stream.write_all(&serde_json::to_vec(&outcome)?).await
        }));
    }
}

async fn receive<T: DeserializeOwned>(stream: &mut UnixStream) -> io::Result<T> {
    let mut bytes = Vec::new();
    stream.take(MAX_MESSAGE_BYTES).read_to_end(&mut bytes).await?;
    Ok(serde_json::from_slice(&bytes)?)
}
