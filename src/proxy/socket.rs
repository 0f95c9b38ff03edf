//! A connection of any kind: TCP, Unix or TLS.

use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};

pub type Socket = Box<dyn Stream>;

pub trait Stream: AsyncRead + AsyncWrite + Unpin {
    /// While this is set, closing resets the connection, even if it is the death of the process that closes it.
    fn reset_on_close(&self, _resets: bool) {}
}

impl Stream for TcpStream {
    fn reset_on_close(&self, resets: bool) {
        let _ = SockRef::from(self).set_linger(resets.then_some(Duration::ZERO));
    }
}

impl<S: Stream> Stream for tokio_rustls::server::TlsStream<S> {
    fn reset_on_close(&self, resets: bool) {
        self.get_ref().0.reset_on_close(resets);
    }
}

impl Stream for tokio_rustls::client::TlsStream<Socket> {}

impl Stream for UnixStream {}
