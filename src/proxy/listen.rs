//! Accepting a connection, on any of the gateway's listeners.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};

use crate::base::clock::{Clock, SECOND, Throttle};

const BACKOFF: Duration = Duration::from_millis(50);

/// Waits out errors such as a lack of file descriptors, while callers wait in the kernel's queue.
pub async fn accept_with_backoff(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    static LOG: std::sync::LazyLock<Throttle> = std::sync::LazyLock::new(Throttle::default);
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if LOG.allow(Clock::system().now(), 10 * SECOND) {
                    tracing::warn!("cannot accept connections, backing off: {error}");
                }
                tokio::time::sleep(BACKOFF).await;
            }
        }
    }
}
