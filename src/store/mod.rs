//! Counters, in this process or in Redis, behind one interface; and what happens when they cannot be reached.

mod applied;
mod claim;
mod counters;
mod embedded;
mod journal;
mod ledger;
mod local;
mod redis;
mod reset;
mod shard;
mod successor;

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

pub use applied::Applied;
pub use claim::{Amendment, Answer, Answers, Change, Claim, Claims, Receipt, Source};
pub use counters::Counters;
pub use journal::Journal;
pub use ledger::{Kind, Ledger, LedgerFull, Saved, Word};
pub use reset::{Reset, ResetFailed};
use serde::Serialize;
pub use successor::SOCKET_NAME;

use self::local::Local;
use self::redis::{Link, Redis, RedisHealth};
pub use self::redis::{Pinboard, ShardHealth};
use self::successor::Successor;
use crate::base::clock::{Clock, Steady};
use crate::config::settings::StoreSettings;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the counter store is unavailable")]
pub struct Unavailable;

/// What all threads share.
pub struct Store {
    local: Arc<Local>,
    successor: OnceLock<Successor>,
    redis: Option<Arc<Redis>>,
    failures: AtomicU64,
}

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = StoreHealth)]
pub struct Health {
    pub kind: &'static str,
    pub healthy: bool,
    /// Of the first shard that fails.
    pub error: Option<String>,
    /// Empty for the embedded store.
    pub shards: Vec<ShardHealth>,
    /// A sentence for each extra that Redis does not allow.
    pub turned_off: Vec<String>,
    /// Requests that Redis did not decide.
    pub failures: u64,
    pub local_keys: usize,
    pub max_keys: usize,
    pub evictions: u64,
    /// Requests for which no counter could be dropped to make room.
    pub overflows: u64,
}

impl Health {
    /// Whether no key at all can be counted.
    pub fn is_wholly_down(&self) -> bool {
        !self.shards.is_empty() && self.shards.iter().all(|shard| shard.out_of_use)
    }
}

impl Store {
    pub fn new(settings: &StoreSettings, clock: &Clock) -> Arc<Self> {
        let redis = settings.redis.as_ref().map(|redis| Arc::new(Redis::new(redis, settings, clock)));
        Self::of(Local::new(settings.max_keys, true, Steady::new(clock)), redis)
    }

    /// Counters in memory for one thread, with no cap on their number.
    pub fn scratch(clock: &Clock) -> Arc<Self> {
        Self::of(Local::new(usize::MAX, false, Steady::following(clock)), None)
    }

    fn of(local: Local, redis: Option<Arc<Redis>>) -> Arc<Self> {
        Arc::new(Self { local: Arc::new(local), successor: OnceLock::new(), redis, failures: AtomicU64::new(0) })
    }

    /// Gives the calling runtime its own way in. With Redis it waits for the first attempt to connect.
    pub async fn counters(self: &Arc<Self>) -> Counters {
        let link = match &self.redis {
            Some(redis) => Some(Link::start(Arc::clone(redis)).await),
            None => None,
        };
        Counters { store: Arc::clone(self), link }
    }

    /// From now on the local counters do not change here. Calls go to the successor's socket, if there is one.
    pub fn retire(&self, successor: Option<PathBuf>) {
        if let Some(socket) = successor {
            self.successor.get_or_init(|| Successor::new(socket));
        }
        self.local.both().iter().for_each(|store| store.retire());
    }

    /// Takes the calls of the processes that this one took over from, for as long as it is polled.
    pub fn serve_predecessors(&self, listener: tokio::net::UnixListener) -> impl Future<Output = ()> + use<> {
        successor::serve(listener, Arc::clone(&self.local))
    }

    /// Frees expired counters. A [`Journal`] does this as it saves.
    pub fn sweep(&self) {
        self.local.both().iter().for_each(|store| store.sweep(self.local.time.now()));
    }

    pub fn health(&self) -> Health {
        let RedisHealth { shards, turned_off } = self.redis.as_ref().map(|redis| redis.health()).unwrap_or_default();
        let error = shards.iter().find_map(|shard| Some(format!("{}: {}", shard.shard, shard.error.as_ref()?)));
        Health {
            kind: if self.redis.is_some() { "redis" } else { "embedded" },
            healthy: error.is_none(),
            error,
            shards,
            turned_off,
            failures: self.failures.load(Relaxed),
            local_keys: self.local.counters.keys.load(Relaxed),
            max_keys: self.local.counters.max_keys,
            evictions: self.local.counters.evictions.load(Relaxed),
            overflows: self.local.counters.overflows.load(Relaxed),
        }
    }
}
