//! One connection to one server: TCP, TLS by the same rules as toward upstreams, and the login.

use std::fmt;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, Pipeline, RedisConnectionInfo, RedisResult, Value};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::health::Trouble;
use crate::base::tls::{Reloading, Trust};
use crate::config::settings::RedisSettings;

/// For all of it, from the name's lookup to the login.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(formatter, "[{host}]:{port}") } else { write!(formatter, "{host}:{port}") }
    }
}

/// It closes when its last clone is dropped. Its calls have no time limit of their own, and are never sent twice.
#[derive(Clone)]
pub struct Connection(Arc<Open>);

struct Open {
    channel: MultiplexedConnection,
    closed: CancellationToken,
    /// The server's time in its latest answer, and when that came.
    clock: Mutex<Option<(u64, Instant)>>,
    _driver: AbortOnDropHandle<()>,
}

impl Connection {
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        command.query_async(&mut self.0.channel.clone()).await
    }

    /// Sends the commands in one write. The outer error is the connection's.
    pub async fn query_each(
        &self,
        commands: &Pipeline,
    ) -> RedisResult<impl Iterator<Item = RedisResult<Value>> + use<>> {
        let replies = self.0.channel.clone().send_packed_commands(commands, 0, commands.len()).await?;
        Ok(replies.into_iter().map(Value::extract_error))
    }

    pub fn is_closed(&self) -> bool {
        self.0.closed.is_cancelled()
    }

    pub async fn closed(&self) {
        self.0.closed.cancelled().await;
    }

    pub fn note_time(&self, servers_time: u64) {
        *self.0.clock.lock() = Some((servers_time, Instant::now()));
    }

    /// What the server's clock will show at `moment`. It errs early, by the time that an answer takes to arrive.
    pub fn time_at(&self, moment: Instant) -> Option<u64> {
        let (time, received) = (*self.0.clock.lock())?;
        Some(time + moment.saturating_duration_since(received).as_millis() as u64)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Login<'a> {
    pub username: Option<&'a str>,
    pub password: Option<&'a str>,
    pub database: i64,
}

pub struct Dialer {
    pub settings: RedisSettings,
    tls: OnceCell<Arc<Reloading<ClientConfig>>>,
    /// Which of a name's addresses is tried first.
    turn: AtomicUsize,
}

impl Dialer {
    pub fn new(settings: RedisSettings) -> Self {
        Self { settings, tls: OnceCell::new(), turn: AtomicUsize::new(0) }
    }

    /// The hosts in the URL.
    pub fn seeds(&self) -> impl Iterator<Item = Address> {
        self.settings.hosts.iter().map(|(host, port)| Address { host: host.clone(), port: *port })
    }

    pub fn login(&self) -> Login<'_> {
        let RedisSettings { username, password, database, .. } = &self.settings;
        Login { username: username.as_deref(), password: password.as_deref(), database: *database }
    }

    /// After a server was silent. A name may stand for several, as a headless service does.
    pub fn prefer_next_address(&self) {
        self.turn.fetch_add(1, Relaxed);
    }

    pub async fn open(&self, address: &Address, login: Login<'_>) -> Result<Connection, Trouble> {
        let opening = async {
            // The library names a user only beside a password, and one who needs none accepts any.
            if login.username.is_some() && login.password.is_none() {
                match self.open_as(address, Login { password: Some(""), ..login }).await {
                    Err(trouble) if trouble.reason == "login" => {}
                    outcome => return outcome,
                }
            }
            self.open_as(address, login).await
        };
        timeout(CONNECT_TIMEOUT, opening).await.unwrap_or_else(|_| {
            self.prefer_next_address();
            Err(Trouble::new("timeout", format_args!("cannot connect to {address} within {CONNECT_TIMEOUT:?}")))
        })
    }

    async fn open_as(&self, address: &Address, login: Login<'_>) -> Result<Connection, Trouble> {
        let failed =
            |reason, error: io::Error| Trouble::new(reason, format_args!("cannot connect to {address}: {error}"));
        let connect = async || self.connect(address).await.map_err(|error| failed("unreachable", error));
        let Some(trust) = &self.settings.tls else { return log_in(connect().await?, login).await };
        let connector = TlsConnector::from(self.tls_config(trust).await.map_err(|error| failed("tls", error))?);
        let mut failure = io::Error::other("its name is not valid");
        for name in self.acceptable_names(address) {
            match connector.connect(name, connect().await?).await {
                Ok(stream) => return log_in(stream, login).await,
                Err(error) => failure = error,
            }
        }
        Err(failed("tls", failure))
    }

    async fn connect(&self, address: &Address) -> io::Result<TcpStream> {
        let mut found: Vec<_> = lookup_host((address.host.as_str(), address.port)).await?.collect();
        let first = self.turn.load(Relaxed) % found.len().max(1);
        found.rotate_left(first);
        let stream = TcpStream::connect(&found[..]).await?;
        stream.set_nodelay(true)?;
        Ok(stream)
    }

    /// Nodes and sentinels mostly announce IP addresses, while certificates name the service that the URL does.
    fn acceptable_names(&self, address: &Address) -> Vec<ServerName<'static>> {
        let mut hosts = vec![address.host.clone()];
        if self.seeds().all(|seed| seed != *address) {
            hosts.extend(self.seeds().map(|seed| seed.host).filter(|host| *host != address.host));
        }
        hosts.sort_by_key(|host| host.parse::<IpAddr>().is_ok());
        hosts.dedup();
        hosts.into_iter().filter_map(|host| host.try_into().ok()).collect()
    }

    /// The files are looked at for each new connection, so renewed ones are picked up.
    async fn tls_config(&self, trust: &Trust) -> io::Result<Arc<ClientConfig>> {
        let build = async || {
            let trust = trust.clone();
            let built = spawn_blocking(move || Reloading::new(trust.paths(), move |_| trust.client_config())).await?;
            built.map(Arc::new).map_err(io::Error::other)
        };
        let config = Arc::clone(self.tls.get_or_try_init(build).await?);
        let refreshed = move || {
            config.refresh();
            config.current()
        };
        Ok(spawn_blocking(refreshed).await?)
    }
}

async fn log_in(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    login: Login<'_>,
) -> Result<Connection, Trouble> {
    let info = RedisConnectionInfo::default().set_db(login.database).set_skip_set_lib_name();
    let info = login.username.into_iter().fold(info, RedisConnectionInfo::set_username);
    let info = login.password.into_iter().fold(info, RedisConnectionInfo::set_password);
    let config = AsyncConnectionConfig::new().set_response_timeout(None);
    let (channel, driver) =
        MultiplexedConnection::new_with_config(&info, stream, config).await.map_err(|error| Trouble::from(&error))?;
    let closed = CancellationToken::new();
    let on_end = closed.clone().drop_guard();
    let driver = tokio::spawn(async move {
        driver.await;
        drop(on_end);
    });
    Ok(Connection(Arc::new(Open { channel, closed, clock: Mutex::default(), _driver: AbortOnDropHandle::new(driver) })))
}
