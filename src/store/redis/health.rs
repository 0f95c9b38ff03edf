//! How each shard is doing, as all workers have found it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::{ErrorKind, RedisError};
use serde::Serialize;

use crate::base::clock::{Clock, MINUTE, SECOND, Throttle};

/// How long a failed call counts against a shard that is still in use.
const FAILURE_MEMORY: Duration = Duration::from_secs(3);

/// Why a call failed, or why a shard is out of use.
#[derive(Clone, Debug)]
pub struct Trouble {
    /// One of a few words, and so fit for a metric's label.
    pub reason: &'static str,
    pub detail: String,
}

impl Trouble {
    pub fn new(reason: &'static str, detail: impl fmt::Display) -> Self {
        Self { reason, detail: crate::base::clip(&detail.to_string(), 300).to_owned() }
    }

    pub fn silent(waited: Duration) -> Self {
        Self::new("timeout", format_args!("it gave no answer within {waited:?}"))
    }

    pub fn is_forbidden(&self) -> bool {
        self.reason == "forbidden"
    }
}

impl From<&RedisError> for Trouble {
    fn from(error: &RedisError) -> Self {
        let reason = match error.code() {
            _ if error.kind() == ErrorKind::AuthenticationFailed => "login",
            Some("NOAUTH" | "WRONGPASS") => "login",
            Some("NOPERM") => "forbidden",
            // A managed service forbids a command by removing it.
            Some("ERR") if error.detail().is_some_and(|detail| detail.starts_with("unknown ")) => "forbidden",
            Some("OOM") => "out_of_memory",
            Some("READONLY") => "read_only",
            Some("CLUSTERDOWN") => "cluster_down",
            Some("LOADING" | "BUSY" | "MASTERDOWN") => "busy",
            None if error.is_io_error() => "unreachable",
            _ => "error",
        };
        Self::new(reason, error)
    }
}

#[derive(Clone, Debug, Default)]
pub struct RedisHealth {
    pub shards: Vec<ShardHealth>,
    /// A sentence for each extra that Redis does not allow.
    pub turned_off: Vec<String>,
}

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShardHealth {
    pub shard: String,
    /// In a cluster, the ranges that it holds.
    pub slots: Option<String>,
    pub healthy: bool,
    /// Requests for its keys do not even try it.
    pub out_of_use: bool,
    pub failing_since: Option<u64>,
    pub reason: Option<&'static str>,
    pub error: Option<String>,
}

/// A condition lasts as long as some worker uses its shard.
#[derive(Default)]
pub struct Conditions(Mutex<BTreeMap<String, Weak<Condition>>>);

impl Conditions {
    pub fn of(&self, shard: String) -> Arc<Condition> {
        let mut known = self.0.lock();
        known.retain(|_, condition| condition.strong_count() > 0);
        if let Some(condition) = known.get(&shard).and_then(Weak::upgrade) {
            return condition;
        }
        let condition = Arc::new(Condition { shard: shard.clone(), ..Condition::default() });
        known.insert(shard, Arc::downgrade(&condition));
        condition
    }

    pub fn report(&self) -> RedisHealth {
        let conditions: Vec<_> = self.0.lock().values().filter_map(Weak::upgrade).collect();
        let mut turned_off: Vec<_> = conditions.iter().flat_map(|one| one.state.lock().turned_off.clone()).collect();
        turned_off.sort();
        turned_off.dedup();
        RedisHealth { shards: conditions.iter().map(|condition| condition.report()).collect(), turned_off }
    }
}

#[derive(Default)]
pub struct Condition {
    shard: String,
    state: Mutex<State>,
    outage_log: Throttle,
    recovery_log: Throttle,
    failure_log: Throttle,
}

#[derive(Default)]
struct State {
    slots: Option<String>,
    /// How many workers have it out of use.
    outages: usize,
    last_failure: Option<Instant>,
    /// The latest, and since when there has been any.
    trouble: Option<(Trouble, u64)>,
    last_check: Option<Instant>,
    turned_off: Vec<String>,
}

impl State {
    fn is_healthy(&self) -> bool {
        self.outages == 0 && self.last_failure.is_none_or(|at| at.elapsed() > FAILURE_MEMORY)
    }

    fn note(&mut self, trouble: Trouble) {
        let since = self.trouble.take().filter(|_| !self.is_healthy()).map(|(_, since)| since);
        self.trouble = Some((trouble, since.unwrap_or_else(|| Clock::system().now())));
    }
}

impl Condition {
    pub fn set_slots(&self, slots: Option<String>) {
        self.state.lock().slots = slots;
    }

    pub fn set_turned_off(&self, sentences: Vec<String>) {
        let before = std::mem::replace(&mut self.state.lock().turned_off, sentences.clone());
        sentences
            .iter()
            .filter(|sentence| !before.contains(sentence))
            .for_each(|sentence| tracing::warn!("{sentence}"));
    }

    pub fn note_failure(&self, trouble: Trouble) {
        if self.failure_log.allow(Clock::system().now(), MINUTE) {
            tracing::warn!(shard = self.shard, "a call to Redis failed: {}", trouble.detail);
        }
        let mut state = self.state.lock();
        state.note(trouble);
        state.last_failure = Some(Instant::now());
    }

    pub fn forget_failures(&self) {
        self.state.lock().last_failure = None;
    }

    /// True for one worker in each `period`, so that an idle gateway costs Redis the same however many it has.
    pub fn claim_check(&self, period: Duration) -> bool {
        let mut state = self.state.lock();
        let is_due = state.last_check.is_none_or(|at| at.elapsed() >= period);
        if is_due {
            state.last_check = Some(Instant::now());
        }
        is_due
    }

    fn report(&self) -> ShardHealth {
        let state = self.state.lock();
        let (trouble, failing_since) = state.trouble.clone().filter(|_| !state.is_healthy()).unzip();
        let (reason, error) = trouble.map(|trouble| (trouble.reason, trouble.detail)).unzip();
        let (shard, slots, out_of_use) = (self.shard.clone(), state.slots.clone(), state.outages > 0);
        ShardHealth { shard, slots, healthy: error.is_none(), out_of_use, failing_since, reason, error }
    }
}

/// One worker has a shard out of use until this is dropped.
pub struct Outage(Arc<Condition>);

impl Outage {
    pub fn begin(condition: Arc<Condition>, trouble: Trouble) -> Self {
        let outage = Self(condition);
        outage.record(trouble, 1);
        outage
    }

    pub fn update(&self, trouble: Trouble) {
        self.record(trouble, 0);
    }

    /// For a shard that has returned, and not just been replaced.
    pub fn end(self) {
        let is_last = self.0.state.lock().outages == 1;
        if is_last && self.0.recovery_log.allow(Clock::system().now(), 5 * SECOND) {
            tracing::info!(shard = self.0.shard, "Redis is back, and limits are enforced by it again");
        }
    }

    fn record(&self, trouble: Trouble, added: usize) {
        let (condition, mut state) = (&self.0, self.0.state.lock());
        let quiet = if state.outages == 0 { 5 * SECOND } else { MINUTE };
        state.note(trouble.clone());
        state.outages += added;
        drop(state);
        if condition.outage_log.allow(Clock::system().now(), quiet) {
            let Trouble { detail, .. } = trouble;
            tracing::warn!(shard = condition.shard, "Redis is unavailable, so requests follow on_failure: {detail}");
        }
    }
}

impl Drop for Outage {
    fn drop(&mut self) {
        self.0.state.lock().outages -= 1;
    }
}
