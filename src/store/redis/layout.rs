//! Asks which servers hold the keys: the server itself whether it has slots, a cluster who holds them, or the sentinels.

use std::ops::RangeInclusive;
use std::time::Duration;

use futures_util::future::{join_all, select_ok};
use redis::{ErrorKind, RedisResult, Value, cmd};
use tokio::time::timeout;

use super::connection::{Address, Connection, Login};
use super::health::Trouble;
use super::keys::SLOTS;
use super::redirect;
use super::server::Redis;

const ASK_TIMEOUT: Duration = Duration::from_secs(1);

pub enum Layout {
    /// One server, on which a script may use any keys together.
    Whole(Address),
    Slotted(Vec<(RangeInclusive<u16>, Address)>),
    /// This server has slots but does not say who holds them, so that is learned from its redirections.
    Unlisted(Address),
}

/// Asks a server that is in use.
pub async fn ask(redis: &Redis, connection: &Connection, address: &Address) -> Result<Layout, Trouble> {
    match timeout(ASK_TIMEOUT, describe(connection, address, &redis.prefix)).await {
        Ok(layout) => layout.map_err(|error| Trouble::from(&error)),
        Err(_) => Err(Trouble::silent(ASK_TIMEOUT)),
    }
}

/// Takes the first answer from the hosts in the URL.
pub async fn ask_seeds(redis: &Redis) -> Result<Layout, Trouble> {
    let ask_one = async |seed: Address| {
        let connection = redis.dialer.open(&seed, redis.dialer.login()).await?;
        match ask(redis, &connection, &seed).await.inspect_err(|_| redis.dialer.prefer_next_address())? {
            // Each gateway might settle on another, and count apart.
            Layout::Whole(_) if redis.dialer.seeds().count() > 1 => {
                Err(Trouble::new("error", format_args!("the URL names several hosts, but {seed} is in no cluster")))
            }
            layout => Ok(layout),
        }
    };
    select_ok(redis.dialer.seeds().map(|seed| Box::pin(ask_one(seed)))).await.map(|(layout, _)| layout)
}

async fn describe(connection: &Connection, address: &Address, prefix: &str) -> RedisResult<Layout> {
    // This needs no permission beyond counting, and also finds the proxies that have slots but no CLUSTER command.
    let (one, other) = (format!("{prefix}{{a}}"), format!("{prefix}{{b}}"));
    match connection.query::<Value>(cmd("EVAL").arg("return 1").arg(2).arg(&one).arg(other)).await {
        Ok(_) => return Ok(Layout::Whole(address.clone())),
        Err(error) if matches!(error.code(), Some("CROSSSLOT" | "MOVED" | "CLUSTERDOWN")) => {}
        Err(error) => return Err(error),
    }
    let mut ranges: Vec<_> = match connection.query::<Vec<Vec<Value>>>(cmd("CLUSTER").arg("SLOTS")).await {
        Ok(listed) => listed.iter().filter_map(|range| read_range(range, address)).collect(),
        Err(error) if matches!(error.code(), Some("NOPERM" | "ERR")) => return Ok(Layout::Unlisted(address.clone())),
        Err(error) => return Err(error),
    };
    // A node that has lost its place in the cluster must not take the other shards out of use.
    if ranges.is_empty() {
        return Err((ErrorKind::Client, "it knows of no slots", address.to_string()).into());
    }
    // The only primary may announce an address that cannot be reached from here, as in a container.
    if ranges.iter().all(|(_, primary)| *primary == ranges[0].1)
        && connection.query::<Value>(cmd("MGET").arg(one)).await.is_ok()
    {
        ranges.iter_mut().for_each(|(_, primary)| primary.clone_from(address));
    }
    Ok(Layout::Slotted(ranges))
}

fn read_range(range: &[Value], sender: &Address) -> Option<(RangeInclusive<u16>, Address)> {
    let [Value::Int(first), Value::Int(last), Value::Array(primary), ..] = range else { return None };
    let [host, Value::Int(port), ..] = &primary[..] else { return None };
    let host = if let Value::BulkString(host) = host { str::from_utf8(host).ok()? } else { "" };
    let [first, last, port] = [first, last, port].map(|number| u16::try_from(*number).ok());
    let slots = Some(first?..=last?).filter(|slots| !slots.is_empty() && usize::from(*slots.end()) < SLOTS);
    Some((slots?, redirect::announced(host, port?, sender)))
}

/// The primary that most sentinels name; they can disagree during a failover.
pub async fn ask_sentinels(redis: &Redis, name: &str) -> Result<Layout, Trouble> {
    let settings = &redis.dialer.settings;
    let own = Login {
        username: settings.sentinel_username.as_deref(),
        password: settings.sentinel_password.as_deref(),
        database: 0,
    };
    let ask_one = async |sentinel: Address| match ask_sentinel(redis, &sentinel, own, name).await {
        // Charts and operators often give the sentinels the primary's password.
        Err(trouble) if trouble.reason == "login" && own.password.is_none() && settings.password.is_some() => {
            ask_sentinel(redis, &sentinel, Login { database: 0, ..redis.dialer.login() }, name).await
        }
        answer => answer,
    };
    let asking = redis.dialer.seeds().map(|sentinel| timeout(ASK_TIMEOUT, ask_one(sentinel)));
    let answers: Vec<_> = join_all(asking).await.into_iter().flatten().collect();
    let votes = |address: &&Address| answers.iter().flatten().filter(|other| other == address).count();
    match answers.iter().flatten().max_by_key(votes).cloned() {
        Some(primary) => Ok(Layout::Whole(primary)),
        None => {
            redis.dialer.prefer_next_address();
            let refusal = answers.into_iter().find_map(Result::err);
            Err(refusal.unwrap_or_else(|| Trouble::new("timeout", "no sentinel answered")))
        }
    }
}

async fn ask_sentinel(redis: &Redis, sentinel: &Address, login: Login<'_>, name: &str) -> Result<Address, Trouble> {
    let connection = redis.dialer.open(sentinel, login).await?;
    match connection.query(cmd("SENTINEL").arg("get-master-addr-by-name").arg(name)).await {
        Ok(Some((host, port))) => Ok(Address { host, port }),
        Ok(None) => Err(Trouble::new("error", format_args!("the sentinels know no primary called {name}"))),
        Err(error) => Err(Trouble::from(&error)),
    }
}
