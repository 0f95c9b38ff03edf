//! Opens connections to the upstream: name lookup, TCP or a Unix socket, and TLS.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio::sync::OnceCell;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use super::health::Health;
use crate::base::tls::{HTTP1, HTTP2, Reloading, Trust};
use crate::config::routes::{Place, UpstreamSettings};
use crate::proxy::echo;
use crate::proxy::socket::Socket;

const LOOKUP_LIFETIME: Duration = Duration::from_secs(5);
/// How long one address has to itself before the next is tried as well.
const HEAD_START: Duration = Duration::from_millis(250);

/// Which versions of HTTP a new connection may speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offer {
    Http1,
    Either,
    Http2,
}

/// One configuration for each [`Offer`], built when it is first needed.
pub type ClientTls = OnceCell<Reloading<[Arc<ClientConfig>; 3]>>;

pub struct Target {
    pub place: Place,
    pub settings: UpstreamSettings,
    pub max_head_bytes: usize,
    pub health: Arc<Health>,
    tls: Arc<ClientTls>,
    /// The last lookup, with the address that last worked in front.
    addresses: Mutex<Option<(Instant, Vec<SocketAddr>)>>,
    echo: OnceCell<(SocketAddr, AbortOnDropHandle<()>)>,
}

impl Target {
    pub(super) fn new(
        place: Place,
        settings: UpstreamSettings,
        max_head_bytes: usize,
        health: Arc<Health>,
        tls: Arc<ClientTls>,
    ) -> Self {
        Self { place, settings, max_head_bytes, health, tls, addresses: Mutex::default(), echo: OnceCell::new() }
    }

    /// Also says whether the connection speaks HTTP/2.
    pub(super) async fn connect(&self, offer: Offer) -> io::Result<(Socket, bool)> {
        let socket: Socket = match &self.place {
            Place::Tcp { host, port, .. } => Box::new(self.connect_tcp(host, *port).await?),
            Place::Unix(path) => Box::new(self.in_time(UnixStream::connect(path)).await?),
            Place::Echo => {
                let (address, _) = self.echo.get_or_try_init(echo::start).await?;
                Box::new(self.connect_tcp(&address.ip().to_string(), address.port()).await?)
            }
        };
        let Place::Tcp { host, tls: true, .. } = &self.place else { return Ok((socket, offer == Offer::Http2)) };
        let configs = self.tls.get_or_try_init(|| client_tls(self.settings.trust.clone())).await?;
        let connector = TlsConnector::from(Arc::clone(&configs.current()[offer as usize]));
        let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
        let secured = self.in_time(connector.connect(name, socket)).await?;
        let is_http2 = offer == Offer::Http2 || secured.get_ref().1.alpn_protocol() == Some(HTTP2);
        Ok((Box::new(secured), is_http2))
    }

    async fn connect_tcp(&self, host: &str, port: u16) -> io::Result<TcpStream> {
        let mut failure = io::Error::new(ErrorKind::NotFound, format!("{host} has no address"));
        let (mut untried, mut tries) = (self.look_up(host, port).await?.into_iter(), FuturesUnordered::new());
        let connect = |address| async move { (address, self.in_time(TcpStream::connect(address)).await) };
        loop {
            tries.extend(untried.next().map(connect));
            let finished = tokio::select! {
                finished = tries.next() => finished,
                () = sleep(HEAD_START), if untried.len() > 0 => continue,
            };
            match finished {
                Some((address, Ok(stream))) => {
                    self.addresses
                        .lock()
                        .iter_mut()
                        .for_each(|(_, known)| known.sort_by_key(|other| *other != address));
                    return stream.set_nodelay(true).map(|()| stream);
                }
                Some((address, Err(error))) => {
                    failure = io::Error::new(error.kind(), format!("cannot connect to {address}: {error}"));
                }
                None => break,
            }
        }
        Err(failure)
    }

    /// While one caller looks the name up again, and if that fails, the old answer serves.
    async fn look_up(&self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        let old = match &mut *self.addresses.lock() {
            Some((at, known)) if at.elapsed() < LOOKUP_LIFETIME => return Ok(known.clone()),
            Some((at, known)) => {
                *at = Instant::now();
                Some(known.clone())
            }
            None => None,
        };
        let mut found: Vec<SocketAddr> = match self.in_time(lookup_host((host, port))).await {
            Ok(found) => found.collect(),
            Err(error) => return old.ok_or_else(|| io::Error::other(format!("cannot look up {host}: {error}"))),
        };
        found.sort_by_key(|address| Some(address) != old.as_ref().and_then(|old| old.first()));
        *self.addresses.lock() = Some((Instant::now(), found.clone()));
        Ok(found)
    }

    async fn in_time<T>(&self, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        timeout(self.settings.connect_timeout, step).await?
    }
}

async fn client_tls(trust: Trust) -> io::Result<Reloading<[Arc<ClientConfig>; 3]>> {
    let paths = trust.paths();
    let build = move |_: &[_]| {
        let config = trust.client_config()?;
        let offers: [&[&[u8]]; 3] = [&[HTTP1], &[HTTP2, HTTP1], &[HTTP2]];
        Ok(offers.map(|protocols| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
            Arc::new(config)
        }))
    };
    tokio::task::spawn_blocking(|| Reloading::new(paths, build)).await?.map_err(io::Error::other)
}
