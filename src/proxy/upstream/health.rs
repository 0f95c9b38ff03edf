//! How busy an upstream is, and whether it could be reached, as learned from requests alone.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::base::clock::SECOND;

/// How long an upstream that could not be reached is left out.
const REST: u64 = 5 * SECOND;

/// Shared by all workers.
#[derive(Default)]
pub struct Health {
    /// When it may be tried again, or 0 while it is well.
    retry_at: AtomicU64,
    /// Since when it has been failing, and its latest error.
    outage: Mutex<Option<(u64, String)>>,
    /// These two are kept only while it has rivals.
    in_flight: AtomicUsize,
    last_turn: AtomicU64,
}

/// Counts a request as in flight until it is dropped.
pub struct InFlight(Arc<Health>);

impl Health {
    pub fn is_well(&self) -> bool {
        self.retry_at.load(Relaxed) == 0
    }

    pub fn outage(&self) -> Option<(u64, String)> {
        self.outage.lock().clone()
    }

    /// True for one request in each rest.
    pub fn claim_retry(&self, now: u64) -> bool {
        let at = self.retry_at.load(Relaxed);
        let is_due = at != 0 && (at <= now || at > now + 2 * REST);
        is_due && self.retry_at.compare_exchange(at, now + REST, Relaxed, Relaxed).is_ok()
    }

    pub fn note_failure(&self, name: &dyn Display, error: &dyn Display, now: u64) {
        let mut outage = self.outage.lock();
        if outage.is_none() {
            tracing::warn!("upstream {name} cannot be reached: {error}");
        }
        *outage = Some((outage.as_ref().map_or(now, |(since, _)| *since), error.to_string()));
        self.retry_at.store(now + REST, Relaxed);
    }

    pub fn note_reply(&self, name: &dyn Display) {
        if self.is_well() {
            return;
        }
        let mut outage = self.outage.lock();
        self.retry_at.store(0, Relaxed);
        if outage.take().is_some() {
            tracing::info!("upstream {name} answers again");
        }
    }

    /// The lowest is next.
    pub fn precedence(&self) -> (bool, usize, u64) {
        (!self.is_well(), self.in_flight.load(Relaxed), self.last_turn.load(Relaxed))
    }

    pub fn take_turn(self: &Arc<Self>) -> InFlight {
        static TURNS: AtomicU64 = AtomicU64::new(1);
        self.last_turn.store(TURNS.fetch_add(1, Relaxed), Relaxed);
        self.in_flight.fetch_add(1, Relaxed);
        InFlight(Arc::clone(self))
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Relaxed);
    }
}
