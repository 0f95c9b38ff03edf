//! Counters in Redis: one script decides every request that is waiting.

mod batch;
mod board;
mod connection;
mod link;
mod refusals;
mod script;
mod supervisor;

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

pub use board::{Board, Mark, Post, Posting};
pub use link::Link;
use parking_lot::Mutex;

use crate::base::clock::{Clock, MINUTE, SECOND, Steady, Throttle};
use crate::config::settings::{RedisSettings, StoreSettings, Topology};

/// What the links of all workers share.
pub struct Redis {
    settings: RedisSettings,
    prefix: String,
    timeout: Duration,
    time: Steady,
    /// Whether the script goes by `time`, as in tests, and not by Redis's clock.
    dictates_time: bool,
    /// Goes up whenever this process frees units, which outdates every remembered refusal.
    refunds: AtomicU64,
    links_down: AtomicUsize,
    last_error: Mutex<String>,
    outage_log: Throttle,
    recovery_log: Throttle,
    corruption_log: Throttle,
}

impl Redis {
    pub fn new(settings: &RedisSettings, store: &StoreSettings, clock: &Clock) -> Self {
        Self {
            settings: settings.clone(),
            prefix: store.prefix.clone(),
            timeout: store.timeout,
            time: Steady::new(clock),
            dictates_time: clock.is_manual(),
            refunds: AtomicU64::new(0),
            links_down: AtomicUsize::new(0),
            last_error: Mutex::default(),
            outage_log: Throttle::default(),
            recovery_log: Throttle::default(),
            corruption_log: Throttle::default(),
        }
    }

    /// Why Redis is out of use, if it is for any worker.
    pub fn outage(&self) -> Option<String> {
        (self.links_down.load(Relaxed) > 0).then(|| self.last_error.lock().clone())
    }

    fn is_cluster(&self) -> bool {
        self.settings.topology == Topology::Cluster
    }

    fn note_outage(&self, error: &str, link_was_up: bool) {
        let is_news = link_was_up && self.links_down.fetch_add(1, Relaxed) == 0;
        error.clone_into(&mut self.last_error.lock());
        if self.outage_log.allow(Clock::system().now(), if is_news { 5 * SECOND } else { MINUTE }) {
            tracing::warn!("Redis is unavailable, so requests follow on_failure: {error}");
        }
    }

    fn note_recovery(&self) {
        if self.links_down.fetch_sub(1, Relaxed) == 1 && self.recovery_log.allow(Clock::system().now(), 5 * SECOND) {
            tracing::info!("Redis is back, and limits are enforced by it again");
        }
    }

    fn note_corruption(&self, records: u32) {
        if records > 0 && self.corruption_log.allow(Clock::system().now(), 5 * SECOND) {
            tracing::warn!(records, "corrupt records in Redis were replaced");
        }
    }
}
