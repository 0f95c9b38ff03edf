//! Opens connections to the upstream: name lookup, TCP or a Unix socket, and TLS.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::HeaderValue;
use parking_lot::Mutex;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;

use crate::base::tls::{HTTP1, HTTP2, Reloading};
use crate::config::settings::{ProxySettings, Upstream};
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

pub struct Target {
    place: Place,
    pub authority: HeaderValue,
    /// One configuration for each [`Offer`].
    tls: Option<(ServerName<'static>, Reloading<[Arc<ClientConfig>; 3]>)>,
    pub settings: ProxySettings,
    /// The last lookup, with the address that last worked in front.
    addresses: Mutex<Option<(Instant, Vec<SocketAddr>)>>,
}

enum Place {
    Tcp(String, u16),
    Unix(PathBuf),
}

impl Target {
    /// `None` for an upstream that is no place.
    pub fn new(upstream: &Upstream, settings: &ProxySettings) -> anyhow::Result<Option<Self>> {
        let (place, authority, tls) = match upstream {
            Upstream::Tcp { host, port, tls } => {
                let authority = if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
                (Place::Tcp(host.clone(), *port), authority, tls.then(|| secure(host, settings)).transpose()?)
            }
            Upstream::Unix(path) => (Place::Unix(path.clone()), "localhost".to_owned(), None),
            Upstream::Echo | Upstream::None => return Ok(None),
        };
        Ok(Some(Self {
            place,
            authority: authority.try_into()?,
            tls,
            settings: settings.clone(),
            addresses: Mutex::default(),
        }))
    }

    pub fn refresh_certificates(&self) {
        self.tls.iter().for_each(|(_, configs)| configs.refresh());
    }

    pub fn is_secure(&self) -> bool {
        self.tls.is_some()
    }

    pub fn scheme(&self) -> &'static str {
        if self.is_secure() { "https" } else { "http" }
    }

    /// Also says whether the connection speaks HTTP/2.
    pub(super) async fn connect(&self, offer: Offer) -> io::Result<(Socket, bool)> {
        let socket: Socket = match &self.place {
            Place::Tcp(host, port) => Box::new(self.connect_tcp(host, *port).await?),
            Place::Unix(path) => Box::new(self.in_time(UnixStream::connect(path)).await?),
        };
        let Some((name, configs)) = &self.tls else { return Ok((socket, offer == Offer::Http2)) };
        let connector = TlsConnector::from(Arc::clone(&configs.current()[offer as usize]));
        let secured = self.in_time(connector.connect(name.clone(), socket)).await?;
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

fn secure(
    host: &str,
    settings: &ProxySettings,
) -> anyhow::Result<(ServerName<'static>, Reloading<[Arc<ClientConfig>; 3]>)> {
    let trust = settings.upstream_trust.clone();
    let configs = Reloading::new(trust.paths(), move || {
        let config = trust.client_config()?;
        let offers: [&[&[u8]]; 3] = [&[HTTP1], &[HTTP2, HTTP1], &[HTTP2]];
        Ok(offers.map(|protocols| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
            Arc::new(config)
        }))
    })?;
    Ok((ServerName::try_from(host.to_owned())?, configs))
}
