//! Counters, in this process or in Redis, behind one interface; and what happens when they cannot be reached.

mod claim;
mod embedded;
mod journal;
mod ledger;
mod redis;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use claim::{Claim, Op, Place};
pub use journal::Journal;
pub use ledger::{Ledger, LedgerFull, Saved};
use serde::Serialize;

use self::embedded::Embedded;
use self::redis::{Link, Redis};
use crate::base::clock::Clock;
use crate::config::settings::StoreSettings;
use crate::limit::FailureMode;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the counter store is unavailable")]
pub struct Unavailable;

/// What all threads share.
pub struct Store {
    /// With Redis, this holds the counters of `on_failure = "local"`.
    embedded: Embedded,
    redis: Option<Arc<Redis>>,
    failures: AtomicU64,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Health {
    pub kind: &'static str,
    pub healthy: bool,
    pub error: Option<String>,
    /// Requests that Redis did not decide.
    pub failures: u64,
    pub local_keys: usize,
    pub max_keys: usize,
    pub evictions: u64,
    /// Requests for which no counter could be dropped to make room.
    pub overflows: u64,
}

impl Store {
    pub fn new(settings: &StoreSettings, clock: &Clock) -> Arc<Self> {
        let redis = settings.redis.as_ref().map(|redis| Arc::new(Redis::new(redis, settings, clock)));
        Arc::new(Self { embedded: Embedded::new(settings.max_keys, true), redis, failures: AtomicU64::new(0) })
    }

    /// Counters in memory for one thread, with no cap on their number.
    pub fn scratch() -> Arc<Self> {
        Arc::new(Self { embedded: Embedded::new(usize::MAX, false), redis: None, failures: AtomicU64::new(0) })
    }

    /// Gives the calling runtime its own way in. With Redis it waits for the first attempt to connect.
    pub async fn counters(self: &Arc<Self>) -> Counters {
        let link = match &self.redis {
            Some(redis) => Some(Link::start(Arc::clone(redis)).await),
            None => None,
        };
        Counters { store: Arc::clone(self), link }
    }

    /// From now on another process has the embedded counters, and this one must admit nothing by them.
    pub fn retire(&self) {
        self.embedded.retire();
    }

    /// Frees expired counters. A [`Journal`] does this as it saves.
    pub fn sweep(&self, now: u64) {
        self.embedded.sweep(now);
    }

    pub fn health(&self) -> Health {
        let error = self.redis.as_ref().and_then(|redis| redis.outage());
        Health {
            kind: if self.redis.is_some() { "redis" } else { "embedded" },
            healthy: error.is_none(),
            error,
            failures: self.failures.load(Relaxed),
            local_keys: self.embedded.keys.load(Relaxed),
            max_keys: self.embedded.max_keys,
            evictions: self.embedded.evictions.load(Relaxed),
            overflows: self.embedded.overflows.load(Relaxed),
        }
    }
}

/// One runtime's handle on the store.
pub struct Counters {
    store: Arc<Store>,
    link: Option<Link>,
}

impl Counters {
    /// Charges every enforcing claim or none. It fails only where a claim's failure mode is `closed`.
    pub async fn take(&self, claims: &mut [Claim], now: u64) -> Result<(), Unavailable> {
        let Some(link) = &self.link else { return self.locally(Op::Take, claims, now) };
        if link.take(claims, now).await.is_ok() {
            return Ok(());
        }
        self.store.failures.fetch_add(1, Relaxed);
        claims.iter_mut().for_each(Claim::leave_uncounted);
        if claims.iter().any(Claim::fails_closed) {
            return Err(Unavailable);
        }
        claims
            .iter_mut()
            .filter(|claim| claim.on_failure == FailureMode::Local)
            .for_each(|claim| claim.place = Place::Local);
        self.store.embedded.run(Op::Take, claims, now)
    }

    /// Fills in where the claims stand, and charges nothing.
    pub async fn peek(&self, claims: &mut [Claim], now: u64) -> Result<(), Unavailable> {
        match &self.link {
            Some(link) => link.run(Op::Peek, claims).await,
            None => self.locally(Op::Peek, claims, now),
        }
    }

    /// Amends or clears claims in the store that charged them. If that fails, the charge stands until it expires.
    pub async fn settle(&self, op: Op, claims: &mut [Claim], now: u64) {
        match (claims.first().map(|claim| claim.place), &self.link) {
            (Some(Place::Redis), Some(link)) => drop(link.settle(op, claims).await),
            (Some(Place::Local), _) => drop(self.store.embedded.run(op, claims, now)),
            _ => {}
        }
    }

    /// Removes every counter that concerns one of `subjects`, and says how many there were.
    pub async fn reset(&self, subjects: &[u64]) -> Result<usize, Unavailable> {
        let local = self.store.embedded.reset(subjects);
        match &self.link {
            Some(link) => Ok(local + link.reset(subjects).await?),
            None => Ok(local),
        }
    }

    fn locally(&self, op: Op, claims: &mut [Claim], now: u64) -> Result<(), Unavailable> {
        claims.iter_mut().for_each(|claim| claim.place = Place::Local);
        self.store.embedded.run(op, claims, now)
    }
}
