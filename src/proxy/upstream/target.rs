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

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn every_address_of_a_name_is_tried_and_the_one_that_works_goes_first() {
        let live = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let bound_but_deaf = |_| {
            let socket = tokio::net::TcpSocket::new_v4().unwrap();
            socket.bind(([127, 0, 0, 1], 0).into()).map(|()| socket).unwrap()
        };
        let dead: Vec<_> = (0..6).map(bound_but_deaf).collect();
        let addresses = dead.iter().map(|socket| socket.local_addr()).chain([live.local_addr()]).flatten().collect();
        let long = Duration::from_secs(30);
        let settings = UpstreamSettings {
            protocol: crate::config::routes::UpstreamProtocol::Auto,
            trust: Trust::default(),
            connect_timeout: long,
            response_timeout: long,
            idle_timeout: long,
            max_age: long,
            body_timeout: long,
            stream_timeout: long,
        };
        let target = Target::new(Place::Echo, settings, 1024, Arc::default(), Arc::default());
        *target.addresses.lock() = Some((Instant::now(), addresses));
        let reached = target.connect_tcp("backend.test", 80).await.unwrap().peer_addr().unwrap();
        assert_eq!([reached, target.look_up("backend.test", 80).await.unwrap()[0]], [live.local_addr().unwrap(); 2]);
    }
}
