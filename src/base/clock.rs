//! The time, as milliseconds since the Unix epoch.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub const SECOND: u64 = 1000;
pub const MINUTE: u64 = 60 * SECOND;
pub const HOUR: u64 = 60 * MINUTE;
pub const DAY: u64 = 24 * HOUR;

/// The system's clock, or one that replay and tests move by hand.
#[derive(Clone, Debug, Default)]
pub struct Clock(Option<Arc<Manual>>);

#[derive(Debug)]
struct Manual {
    now: AtomicU64,
    /// The sum of its steps backwards.
    set_back: AtomicU64,
}

impl Clock {
    pub fn system() -> Self {
        Self(None)
    }

    pub fn manual(now: u64) -> Self {
        Self(Some(Arc::new(Manual { now: now.into(), set_back: AtomicU64::new(0) })))
    }

    pub fn now(&self) -> u64 {
        self.0.as_ref().map_or_else(|| millis(system_time()), |manual| manual.now.load(Relaxed))
    }

    pub fn is_manual(&self) -> bool {
        self.0.is_some()
    }

    /// Moves a manual clock. The system's clock stays as it is.
    pub fn set(&self, now: u64) {
        if let Some(manual) = &self.0 {
            let before = manual.now.swap(now, Relaxed);
            manual.set_back.fetch_add(before.saturating_sub(now), Relaxed);
        }
    }
}

/// The time that counters go by. It follows a [`Clock`], but when that is set back, it runs on as if it had not been.
#[derive(Debug)]
pub enum Steady {
    System {
        started: Instant,
        /// The latest that the system's clock has ever put `started` at, in microseconds.
        started_at: AtomicU64,
    },
    Manual {
        clock: Clock,
        /// How far it had been set back at the start. `None` to follow it backwards too, as a log's times need.
        set_back: Option<u64>,
    },
}

impl Steady {
    pub fn new(clock: &Clock) -> Self {
        match &clock.0 {
            Some(manual) => Self::Manual { clock: clock.clone(), set_back: Some(manual.set_back.load(Relaxed)) },
            None => Self::System { started: Instant::now(), started_at: AtomicU64::new(0) },
        }
    }

    pub fn following(clock: &Clock) -> Self {
        Self::Manual { clock: clock.clone(), set_back: None }
    }

    pub fn now(&self) -> u64 {
        match self {
            Self::System { started, started_at } => {
                // In this order a pause between the two readings can only make the start look earlier.
                let (wall, elapsed) = (micros(system_time()), micros(started.elapsed()));
                let (start, known) = (wall.saturating_sub(elapsed), started_at.load(Relaxed));
                if start > known {
                    started_at.fetch_max(start, Relaxed);
                }
                (start.max(known) + elapsed) / 1000
            }
            Self::Manual { clock, set_back } => {
                let lead =
                    clock.0.as_ref().zip(*set_back).map(|(manual, before)| manual.set_back.load(Relaxed) - before);
                clock.now() + lead.unwrap_or(0)
            }
        }
    }
}

fn system_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

fn millis(span: Duration) -> u64 {
    span.as_secs() * SECOND + u64::from(span.subsec_millis())
}

fn micros(span: Duration) -> u64 {
    span.as_secs() * 1_000_000 + u64::from(span.subsec_micros())
}

/// Lets something happen at most once in a period, across threads.
#[derive(Debug, Default)]
pub struct Throttle(AtomicU64);

impl Throttle {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn allow(&self, now: u64, period: u64) -> bool {
        let last = self.0.load(Relaxed);
        now.abs_diff(last) >= period && self.0.compare_exchange(last, now, Relaxed, Relaxed).is_ok()
    }
}
