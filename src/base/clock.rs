//! The time, as milliseconds since the Unix epoch.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

pub const SECOND: u64 = 1000;
pub const MINUTE: u64 = 60 * SECOND;
pub const HOUR: u64 = 60 * MINUTE;
pub const DAY: u64 = 24 * HOUR;

/// The system's clock, or one that replay and tests move by hand.
#[derive(Clone, Debug, Default)]
pub struct Clock(Option<Arc<AtomicU64>>);

impl Clock {
    pub fn system() -> Self {
        Self(None)
    }

    pub fn manual(now: u64) -> Self {
        Self(Some(Arc::new(AtomicU64::new(now))))
    }

    pub fn now(&self) -> u64 {
        self.manual_time().unwrap_or_else(|| {
            let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
            since.as_secs() * SECOND + u64::from(since.subsec_millis())
        })
    }

    pub fn manual_time(&self) -> Option<u64> {
        self.0.as_ref().map(|time| time.load(Relaxed))
    }

    /// Moves a manual clock. The system's clock stays as it is.
    pub fn set(&self, now: u64) {
        if let Some(time) = &self.0 {
            time.store(now, Relaxed);
        }
    }
}

/// Lets something happen at most once in a period, across threads.
#[derive(Debug, Default)]
pub struct Throttle(AtomicU64);

impl Throttle {
    pub fn allow(&self, now: u64, period: u64) -> bool {
        let last = self.0.load(Relaxed);
        now.abs_diff(last) >= period && self.0.compare_exchange(last, now, Relaxed, Relaxed).is_ok()
    }
}
