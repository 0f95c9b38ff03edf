//! One connection to a single Redis, to the primary that sentinels name, or to a cluster.

use std::time::Duration;

use anyhow::Context;
use futures_util::future::join_all;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr};
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue,
    IntoConnectionInfo, RedisConnectionInfo, RedisResult, TlsCertificates, Value,
};
use tokio::time::timeout;

use crate::base::tls::{Trust, read_pem};
use crate::config::settings::{RedisSettings, Topology};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

type Address = (String, u16);

#[derive(Clone)]
pub enum Connection {
    Single(MultiplexedConnection, Address),
    Cluster(ClusterConnection),
}

impl Connection {
    pub async fn open(settings: &RedisSettings) -> anyhow::Result<Self> {
        let address = match &settings.topology {
            Topology::Single => settings.hosts[0].clone(),
            Topology::Sentinel(name) => ask_sentinels(settings, name).await?,
            Topology::Cluster => return open_cluster(settings).await.map(Self::Cluster),
        };
        Ok(Self::Single(open_one(settings, &address, login(settings)).await?, address))
    }

    /// Has no time limit of its own.
    pub async fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single(connection, _) => command.query_async(connection).await,
            Self::Cluster(connection) => command.query_async(connection).await,
        }
    }

    /// One slot of each primary, or a single `None` outside a cluster.
    pub async fn primaries(&mut self) -> RedisResult<Vec<Option<u16>>> {
        if matches!(self, Self::Single(..)) {
            return Ok(vec![None]);
        }
        let ranges: Vec<Vec<Value>> = self.query(redis::cmd("CLUSTER").arg("SLOTS")).await?;
        let mut primaries: Vec<(&Value, u16)> = Vec::new();
        for range in &ranges {
            if let [Value::Int(slot), _, primary, ..] = &range[..]
                && primaries.iter().all(|(known, _)| *known != primary)
            {
                primaries.push((primary, *slot as u16));
            }
        }
        Ok(primaries.into_iter().map(|(_, slot)| Some(slot)).collect())
    }

    /// For a command with no key to route it by.
    pub async fn query_primary<T: FromRedisValue>(&mut self, command: &Cmd, slot: Option<u16>) -> RedisResult<T> {
        let (Self::Cluster(connection), Some(slot)) = (&mut *self, slot) else { return self.query(command).await };
        let route = RoutingInfo::SingleNode(SingleNodeRoutingInfo::SpecificNode(Route::new(slot, SlotAddr::Master)));
        Ok(redis::from_redis_value(connection.route_command(command.clone(), route).await?)?)
    }

    /// A primary that has been replaced goes on taking writes for a while, so only the sentinels can tell.
    pub async fn is_superseded(&self, settings: &RedisSettings) -> bool {
        let (Self::Single(_, address), Topology::Sentinel(name)) = (self, &settings.topology) else { return false };
        ask_sentinels(settings, name).await.is_ok_and(|primary| primary != *address)
    }
}

fn login(settings: &RedisSettings) -> RedisConnectionInfo {
    with_password(settings.username.as_deref(), settings.password.as_deref()).set_db(settings.database)
}

fn with_password(username: Option<&str>, password: Option<&str>) -> RedisConnectionInfo {
    let info = username.into_iter().fold(RedisConnectionInfo::default(), RedisConnectionInfo::set_username);
    password.into_iter().fold(info, RedisConnectionInfo::set_password).set_skip_set_lib_name()
}

fn tcp_settings() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

fn describe(
    settings: &RedisSettings,
    (host, port): &Address,
    login: RedisConnectionInfo,
) -> RedisResult<ConnectionInfo> {
    let address = match settings.tls {
        Some(_) => ConnectionAddr::TcpTls { host: host.clone(), port: *port, insecure: false, tls_params: None },
        None => ConnectionAddr::Tcp(host.clone(), *port),
    };
    Ok(address.into_connection_info()?.set_redis_settings(login).set_tcp_settings(tcp_settings()))
}

/// Read for each new connection, so renewed files are picked up.
fn certificates(trust: &Trust) -> anyhow::Result<TlsCertificates> {
    let client_tls = match &trust.identity {
        Some(pair) => Some(ClientTlsConfig { client_cert: read_pem(&pair.cert)?, client_key: read_pem(&pair.key)? }),
        None => None,
    };
    Ok(TlsCertificates { client_tls, root_cert: trust.ca.as_deref().map(read_pem).transpose()? })
}

async fn open_one(
    settings: &RedisSettings,
    address: &Address,
    login: RedisConnectionInfo,
) -> anyhow::Result<MultiplexedConnection> {
    let info = describe(settings, address, login)?;
    let client = match &settings.tls {
        Some(trust) => Client::build_with_tls(info, certificates(trust)?)?,
        None => Client::open(info)?,
    };
    let config = AsyncConnectionConfig::new().set_connection_timeout(Some(CONNECT_TIMEOUT)).set_response_timeout(None);
    let connection = client.get_multiplexed_async_connection_with_config(&config).await;
    connection.map_err(|error| anyhow::anyhow!("cannot connect to {}:{}: {error}", address.0, address.1))
}

async fn open_cluster(settings: &RedisSettings) -> anyhow::Result<ClusterConnection> {
    let seeds = settings.hosts.iter().map(|address| describe(settings, address, login(settings)));
    let mut builder = ClusterClientBuilder::new(seeds.collect::<RedisResult<Vec<_>>>()?)
        .connection_timeout(CONNECT_TIMEOUT)
        .tcp_settings(tcp_settings())
        // A slot on the move asks for another try. The request's own deadline ends them.
        .retries(100)
        .min_retry_wait(2)
        .max_retry_wait(10);
    if let Some(trust) = &settings.tls {
        builder = builder.certs(certificates(trust)?);
    }
    let connection = timeout(3 * CONNECT_TIMEOUT, builder.build()?.get_async_connection()).await;
    Ok(connection.context("the cluster did not answer")??)
}

/// The primary that most sentinels name; they can disagree during a failover.
async fn ask_sentinels(settings: &RedisSettings, name: &str) -> anyhow::Result<Address> {
    let ask = async |sentinel: &Address| -> anyhow::Result<Address> {
        let mut connection =
            open_one(settings, sentinel, with_password(None, settings.sentinel_password.as_deref())).await?;
        let primary: Option<Address> =
            redis::cmd("SENTINEL").arg("get-master-addr-by-name").arg(name).query_async(&mut connection).await?;
        primary.with_context(|| format!("the sentinels know no primary called {name}"))
    };
    let mut asked = Vec::new();
    for sentinel in &settings.hosts {
        asked.push(timeout(CONNECT_TIMEOUT, ask(sentinel)));
    }
    let answers: Vec<_> = join_all(asked).await.into_iter().flatten().collect();
    let votes = |address: &&Address| answers.iter().flatten().filter(|other| other == address).count();
    match answers.iter().flatten().max_by_key(votes).cloned() {
        Some(primary) => Ok(primary),
        None => answers.into_iter().next().context("no sentinel answered")?,
    }
}
