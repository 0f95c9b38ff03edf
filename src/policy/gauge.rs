//! Notices that requests nearly always lack something that a policy relies on, which no check of the files can see.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use super::{Cost, OnMissing, Part};
use crate::base::invalid::{Fault, Invalid};

const FEWEST_LOOKS: u32 = 20;
/// After this many, requests only read the gauge until it is judged, so workers do not contend for it.
const MOST_LOOKS: u32 = 200;
const NEARLY_ALL_PERCENT: u32 = 95;

#[derive(Debug)]
pub struct Gauge {
    /// The policy's field that it is about.
    pub field: &'static str,
    /// What is said if it is lacking.
    pub complaint: Invalid,
    looks: AtomicU32,
    misses: AtomicU32,
    is_lacking: AtomicBool,
}

impl Gauge {
    /// `None` for a part that every request has.
    pub fn for_part(part: &Part, on_missing: OnMissing) -> Option<Self> {
        let outcome = match on_missing {
            OnMissing::Shared => "they share one counter",
            OnMissing::Skip => "they are not counted",
            OnMissing::Reject => "they get 400",
        };
        let cause = || format!("nearly every request lacks {part}, so {outcome}");
        part.can_be_missing().then(|| Self::new("per", cause(), "compare the name with what callers send"))
    }

    /// `None` for a cost that needs nothing from the backend.
    pub fn for_cost(cost: &Cost) -> Option<Self> {
        let (lacked, remedy) = match cost {
            Cost::Response(header) => {
                (format!("a number in the header {header}"), "for a JSON field write reply:FIELD")
            }
            Cost::Reply(path) => (format!("a number at {path}"), "for a header write response:HEADER"),
            Cost::Tokens(_) => ("the usage of an AI backend".to_owned(), "name the field with reply:FIELD"),
            Cost::Fixed(_) | Cost::Bytes => return None,
        };
        Some(Self::new("cost", format!("nearly every reply lacks {lacked}, so the cost is a guess"), remedy))
    }

    fn new(field: &'static str, cause: String, remedy: &str) -> Self {
        let (looks, misses, is_lacking) = Default::default();
        Self { field, complaint: Fault::NeverPresent.because(cause, remedy), looks, misses, is_lacking }
    }

    #[inline]
    pub fn note(&self, is_present: bool) {
        if self.looks.load(Relaxed) < MOST_LOOKS {
            self.looks.fetch_add(1, Relaxed);
            self.misses.fetch_add(u32::from(!is_present), Relaxed);
        }
    }

    /// Judges the requests since the last time, if there have been enough. Says whether the lack is news.
    pub fn judge(&self) -> bool {
        if self.looks.load(Relaxed) < FEWEST_LOOKS {
            return false;
        }
        let (misses, looks) = (self.misses.swap(0, Relaxed), self.looks.swap(0, Relaxed));
        // Once lacking, it takes half of the requests to clear it, so that it does not flap.
        let percent = if self.is_lacking() { 50 } else { NEARLY_ALL_PERCENT };
        let is_lacking = 100 * misses >= percent * looks;
        !self.is_lacking.swap(is_lacking, Relaxed) && is_lacking
    }

    pub fn is_lacking(&self) -> bool {
        self.is_lacking.load(Relaxed)
    }
}

/// A copy of a policy starts afresh.
impl Clone for Gauge {
    fn clone(&self) -> Self {
        Self::new(self.field, self.complaint.cause.clone(), &self.complaint.remedy)
    }
}
