//! What the links of all workers share.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use super::connection::Dialer;
use super::health::{Conditions, RedisHealth};
use crate::base::clock::{Clock, SECOND, Steady, Throttle};
use crate::config::settings::{RedisSettings, StoreSettings};

pub struct Redis {
    pub(super) dialer: Dialer,
    pub(super) prefix: String,
    pub(super) is_fleet: bool,
    pub(super) timeout: Duration,
    pub(super) time: Steady,
    /// Whether the scripts go by `time`, as in tests, and not by Redis's clock.
    pub(super) dictates_time: bool,
    /// Goes up whenever this process frees units, which outdates every remembered refusal.
    pub(super) refunds: AtomicU64,
    pub(super) conditions: Conditions,
    corruption_log: Throttle,
}

impl Redis {
    pub fn new(settings: &RedisSettings, store: &StoreSettings, clock: &Clock) -> Self {
        Self {
            dialer: Dialer::new(settings.clone()),
            prefix: store.prefix.clone(),
            is_fleet: store.is_fleet,
            timeout: store.timeout,
            time: Steady::new(clock),
            dictates_time: clock.is_manual(),
            refunds: AtomicU64::new(0),
            conditions: Conditions::default(),
            corruption_log: Throttle::default(),
        }
    }

    pub fn health(&self) -> RedisHealth {
        self.conditions.report()
    }

    pub(super) fn note_corruption(&self, records: u32) {
        if records > 0 && self.corruption_log.allow(Clock::system().now(), 5 * SECOND) {
            tracing::warn!(records, "corrupt records in Redis were replaced");
        }
    }
}
