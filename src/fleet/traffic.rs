//! The fleet's last minutes, second by second. They are put up in slices, of which only the newest change.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::register::Register;
use crate::base::clock::SECOND;
use crate::observe::{Observer, Recent};
use crate::store::Unavailable;

const SLICE: u64 = 10 * SECOND;
/// By this age every gateway has put up the last of a slice.
const SETTLED: u64 = 3 * SLICE;

pub struct Traffic {
    register: Arc<Register>,
    observer: Arc<Observer>,
    /// For each slice, the requests that it had when it was last put up.
    posted: Mutex<BTreeMap<u64, u64>>,
    /// The other gateways' part of the slices that are settled.
    settled: Mutex<BTreeMap<u64, Recent>>,
}

impl Traffic {
    pub fn new(register: Arc<Register>, observer: Arc<Observer>) -> Self {
        Self { register, observer, posted: Mutex::default(), settled: Mutex::default() }
    }

    pub fn post(&self) -> Result<(), Unavailable> {
        let (now, mut posted) = (self.register.clock.now(), self.posted.lock());
        posted.retain(|start, _| start.abs_diff(now) <= 2 * SETTLED);
        for start in slices(now, SETTLED) {
            let part = self.observer.records().recent.part(start..start + SLICE);
            let requests = part.series().map(|(_, counts)| counts.total()).sum();
            if *posted.get(&start).unwrap_or(&0) != requests {
                self.register.pin(&format!("traffic:{start}"), &part, Recent::SPAN + SLICE)?;
                posted.insert(start, requests);
            }
        }
        Ok(())
    }

    /// `own` with the other gateways' added. It fails if theirs cannot be had.
    pub fn add_others(&self, own: &mut Recent) -> Result<(), Unavailable> {
        let (now, mut settled) = (self.register.clock.now(), self.settled.lock());
        settled.retain(|start, _| start.abs_diff(now) <= Recent::SPAN + SLICE);
        for start in slices(now, Recent::SPAN) {
            let others = settled.remove(&start).map_or_else(|| self.read(start), Ok)?;
            own.merge(&others);
            settled.extend((start + SETTLED < now).then_some((start, others)));
        }
        Ok(())
    }

    fn read(&self, start: u64) -> Result<Recent, Unavailable> {
        let mut sum = Recent::default();
        self.register.read_others(&format!("traffic:{start}"))?.iter().for_each(|(_, part)| sum.merge(part));
        Ok(sum)
    }
}

/// The starts of those that overlap the last `span`.
fn slices(now: u64, span: u64) -> impl Iterator<Item = u64> {
    (now.saturating_sub(span) / SLICE..=now / SLICE).map(|number| number * SLICE)
}
