//! One locked part of the embedded store, and which of its counters go when room is needed.

use crate::base::Map;
use crate::base::clock::SECOND;
use crate::limit::{Counter, CounterKey};

/// One scan drops this share of a shard, so that the next keys need no scan.
const EVICTED_SHARE: usize = 16;

#[derive(Default)]
pub struct Shard {
    pub records: Map<CounterKey, Record>,
    /// Evicted counters that the journal still holds, and would bring back after a crash.
    pub evicted: Vec<CounterKey>,
}

#[derive(Default)]
pub struct Record {
    pub counter: Counter,
    pub expires: u64,
    /// In seconds. Dropping it sooner would forgive a caller whom it has refused.
    protected_until: u32,
    pub uses: u16,
    pub saved: Saved,
    /// It refuses nobody, so it must not take the room of a counter that does.
    pub is_advisory: bool,
}

/// What the journal knows of a record.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Saved {
    #[default]
    Never,
    Earlier,
    AsItIs,
}

/// Sorts the records that are least worth keeping first.
type Worth = (bool, u16, u64);

impl Record {
    pub fn restored(counter: Counter, expires: u64) -> Self {
        let uses = counter.entries().iter().map(|entry| entry.units).sum::<f64>() as u16;
        Self { counter, expires, uses, saved: Saved::AsItIs, ..Self::default() }
    }

    pub fn protect_until(&mut self, time: u64) {
        self.protected_until = u32::try_from(time.div_ceil(SECOND)).unwrap_or(u32::MAX);
    }

    pub fn mark_changed(&mut self) {
        if self.saved == Saved::AsItIs {
            self.saved = Saved::Earlier;
        }
    }

    /// An emptied record stays until the journal has heard of it.
    pub fn clear(&mut self) {
        *self = Self { saved: self.saved, ..Self::default() };
        self.mark_changed();
    }

    /// `None` for a record that must stay.
    fn worth(&self, now: u64) -> Option<Worth> {
        let is_live = now < self.expires;
        let is_protected = is_live && now < u64::from(self.protected_until) * SECOND;
        (!is_protected).then_some((is_live && !self.is_advisory, self.uses, self.expires))
    }
}

impl Shard {
    /// Says how many records went.
    pub fn retain(&mut self, keep: impl FnMut(&CounterKey, &mut Record) -> bool) -> usize {
        let before = self.records.len();
        self.records.retain(keep);
        // Slots freed by removal are reused only after a rehash, and left alone the table would double instead.
        if self.records.len() < before - before / (2 * EVICTED_SHARE) {
            let mut rebuilt = Map::with_capacity_and_hasher(self.records.len(), self.records.hasher().clone());
            rebuilt.extend(self.records.drain());
            self.records = rebuilt;
        }
        before - self.records.len()
    }

    /// Drops the records that limit nobody if there are enough, and otherwise the least used too, but none of `spared`.
    /// Says how many went, and how many of those were limiting someone.
    pub fn evict(&mut self, needed: usize, spared: impl Fn(&CounterKey) -> bool, now: u64) -> (usize, usize) {
        let worth = |key: &CounterKey, record: &Record| record.worth(now).filter(|_| !spared(key));
        let mut spare: Vec<Worth> = self.records.iter().filter_map(|(key, record)| worth(key, record)).collect();
        let idle = spare.iter().filter(|(limits_someone, ..)| !limits_someone).count();
        let plenty = needed.max(self.records.len() / EVICTED_SHARE);
        let count = if idle >= needed.max(plenty / 8) { idle } else { plenty.min(spare.len()) };
        if count == 0 {
            return (0, 0);
        }
        let cutoff = *spare.select_nth_unstable(count - 1).1;
        let mut ties = spare[..count].iter().filter(|worth| **worth == cutoff).count();
        let mut evicted = std::mem::take(&mut self.evicted);
        self.retain(|key, record| {
            match worth(key, record) {
                Some(worth) if worth < cutoff => {}
                Some(worth) if worth == cutoff && ties > 0 => ties -= 1,
                _ => return true,
            }
            evicted.extend((record.saved != Saved::Never).then_some(*key));
            false
        });
        self.evicted = evicted;
        (count, count - idle.min(count))
    }
}
