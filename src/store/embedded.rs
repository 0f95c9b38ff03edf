//! Counters in this process, in shards so that workers seldom meet at a lock.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::claim::{self, Amendment, Answer, Answers, Change, Claim, Source};
use super::reset::Reset;
use super::shard::{Record, Shard};
use crate::base::clock::SECOND;
use crate::limit::{Counter, CounterKey, Standing};

/// Few enough that scanning or growing one shard holds its lock only briefly. A hash table doubles at 3,584 entries,
/// and this keeps a full store's shards just below that.
const KEYS_PER_SHARD: usize = 3200;
const MAX_SHARDS: usize = 16_384;

pub struct Embedded {
    pub shards: Box<[Mutex<Shard>]>,
    /// Keeps callers from choosing values that all fall in one shard.
    seed: u64,
    pub max_keys: usize,
    pub keys: AtomicUsize,
    pub evictions: AtomicU64,
    pub overflows: AtomicU64,
    next_to_evict: AtomicUsize,
    /// When a search for room last found none.
    found_full_at: AtomicU64,
    retired: AtomicBool,
}

/// Why the embedded store gave no answer. It has then changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Declined {
    /// The counters are another process's now.
    Retired,
    /// A claim that must be counted found no room.
    Full,
}

/// The shards of one request's counters, all locked.
struct Locked<'a> {
    store: &'a Embedded,
    guards: SmallVec<[(usize, MutexGuard<'a, Shard>); 4]>,
    now: u64,
}

impl Embedded {
    pub fn new(max_keys: usize, is_shared: bool) -> Self {
        let count = if is_shared { max_keys.div_ceil(KEYS_PER_SHARD).min(MAX_SHARDS) } else { 1 };
        let shards = (0..count).map(|_| Mutex::default());
        Self {
            shards: shards.collect(),
            seed: u64::from_le_bytes(crate::base::random()) | 1,
            max_keys,
            keys: AtomicUsize::new(0),
            evictions: AtomicU64::new(0),
            overflows: AtomicU64::new(0),
            next_to_evict: AtomicUsize::new(0),
            found_full_at: AtomicU64::new(0),
            retired: AtomicBool::new(false),
        }
    }

    /// Charges every enforcing claim or none.
    pub fn take(&self, claims: &[Claim], now: u64) -> Result<Answers, Declined> {
        let mut locked = self.lock(claims.iter(), now)?;
        let mut answers: Answers = claims.iter().map(|claim| locked.assess(claim)).collect();
        if claim::is_refused(claims, &answers) {
            for (claim, answer) in claims.iter().zip(&answers).filter(|(claim, answer)| claim.is_refused_by(answer)) {
                locked.protect(claim, answer);
            }
            return Ok(answers);
        }
        if !self.has_room_for(claims.len()) {
            let needed = claims.iter().filter(|claim| claim.enforces() && locked.needs_room(claim)).count();
            if !self.has_room_for(needed) {
                drop(locked);
                self.make_room(needed, claims, now);
                return self.take_when_full(claims, now);
            }
        }
        locked.charge_all(claims, &mut answers);
        Ok(answers)
    }

    pub fn peek(&self, claims: &[Claim], now: u64) -> Result<Answers, Declined> {
        let mut locked = self.lock(claims.iter(), now)?;
        Ok(claims.iter().map(|claim| locked.assess(claim)).collect())
    }

    pub fn amend(&self, amendments: &[Amendment], now: u64) -> Result<Answers, Declined> {
        let mut locked = self.lock(amendments.iter().map(|amendment| &amendment.receipt.claim), now)?;
        Ok(amendments.iter().map(|amendment| locked.amend(amendment)).collect())
    }

    /// Says how many counters it cleared.
    pub fn reset(&self, reset: &mut Reset) -> usize {
        if reset.needs_signposts() {
            self.shards.iter().for_each(|shard| shard.lock().records.keys().for_each(|key| reset.follow(key)));
        }
        let mut cleared = 0;
        for shard in &self.shards {
            for (_, record) in shard.lock().records.iter_mut().filter(|(key, _)| reset.clears(key)) {
                cleared += usize::from(record.expires > 0);
                record.clear();
            }
        }
        cleared
    }

    pub fn retire(&self) {
        self.retired.store(true, Relaxed);
    }

    pub fn sweep(&self, now: u64) {
        self.shards.iter().for_each(|shard| self.retain(&mut shard.lock(), |_, record| now < record.expires));
    }

    /// Puts back a saved counter, or removes one that was saved as empty. [`Self::trim`] must follow the last.
    pub fn restore(&self, key: CounterKey, mut record: Record, now: u64) {
        let mut shard = self.shards[self.shard_of(&key)].lock();
        if shard.records.remove(&key).is_some() {
            self.keys.fetch_sub(1, Relaxed);
        }
        if now < record.expires {
            if key.is_signature() {
                record.protect_until(record.expires);
            }
            shard.records.insert(key, record);
            self.keys.fetch_add(1, Relaxed);
        }
    }

    /// Drops what is beyond `max_keys`, as after that was lowered.
    pub fn trim(&self, now: u64) {
        for (done, shard) in self.shards.iter().enumerate() {
            let excess = self.keys.load(Relaxed).saturating_sub(self.max_keys);
            if excess > 0 {
                let (dropped, _) = shard.lock().evict(excess.div_ceil(self.shards.len() - done), |_| false, now);
                self.keys.fetch_sub(dropped, Relaxed);
            }
        }
    }

    pub fn retain(&self, shard: &mut Shard, keep: impl FnMut(&CounterKey, &mut Record) -> bool) {
        self.keys.fetch_sub(shard.retain(keep), Relaxed);
    }

    /// After a search for room, during which the locks were let go.
    fn take_when_full(&self, claims: &[Claim], now: u64) -> Result<Answers, Declined> {
        let mut locked = self.lock(claims.iter(), now)?;
        let mut answers: Answers = claims.iter().map(|claim| locked.assess(claim)).collect();
        if claim::is_refused(claims, &answers) {
            return Ok(answers);
        }
        if !self.has_room_for(claims.iter().filter(|claim| claim.enforces() && locked.needs_room(claim)).count()) {
            self.overflows.fetch_add(1, Relaxed);
            for (claim, answer) in claims.iter().zip(&mut answers).filter(|(claim, _)| locked.needs_room(claim)) {
                // A signature that is not remembered could be used again.
                if claim.fails_closed() || claim.key.is_signature() {
                    return Err(Declined::Full);
                }
                *answer = Answer::UNCOUNTED;
            }
        }
        locked.charge_all(claims, &mut answers);
        Ok(answers)
    }

    fn has_room_for(&self, keys: usize) -> bool {
        keys == 0 || self.keys.load(Relaxed) + keys <= self.max_keys
    }

    /// Goes round the shards until there is room, and spares the counters of `claims`.
    fn make_room(&self, needed: usize, claims: &[Claim], now: u64) {
        // While everything is protected, a flood of new keys must not cost a scan each.
        if now.abs_diff(self.found_full_at.load(Relaxed)) < SECOND {
            return;
        }
        for _ in 0..self.shards.len() {
            let shard = &self.shards[self.next_to_evict.fetch_add(1, Relaxed) % self.shards.len()];
            let (dropped, in_use) = shard.lock().evict(needed, |key| claims.iter().any(|own| own.key == *key), now);
            self.keys.fetch_sub(dropped, Relaxed);
            self.evictions.fetch_add(in_use as u64, Relaxed);
            if self.has_room_for(needed) {
                return;
            }
        }
        self.found_full_at.store(now, Relaxed);
    }

    fn shard_of(&self, key: &CounterKey) -> usize {
        let hash = (key.subject ^ key.detail.rotate_left(1)).wrapping_mul(self.seed) >> 32;
        ((hash * self.shards.len() as u64) >> 32) as usize
    }

    /// Always in the same order, so that two requests cannot wait for each other.
    fn lock<'c>(&self, claims: impl Iterator<Item = &'c Claim>, now: u64) -> Result<Locked<'_>, Declined> {
        let mut indexes: SmallVec<[usize; 8]> = claims.map(|claim| self.shard_of(&claim.key)).collect();
        indexes.sort_unstable();
        indexes.dedup();
        let mut locked = Locked { store: self, guards: SmallVec::new(), now };
        indexes.iter().for_each(|index| locked.guards.push((*index, self.shards[*index].lock())));
        // Checked under the locks, which the last save takes too, so no charge can slip in after it.
        if self.retired.load(Relaxed) { Err(Declined::Retired) } else { Ok(locked) }
    }
}

impl Locked<'_> {
    fn shard(&mut self, key: &CounterKey) -> &mut Shard {
        let index = self.store.shard_of(key);
        let position = self.guards.partition_point(|(locked, _)| *locked < index);
        &mut self.guards[position].1
    }

    fn record(&mut self, claim: &Claim) -> Option<&mut Record> {
        self.shard(&claim.key).records.get_mut(&claim.key)
    }

    fn needs_room(&mut self, claim: &Claim) -> bool {
        claim.cost > 0 && self.record(claim).is_none()
    }

    fn assess(&mut self, claim: &Claim) -> Answer {
        let now = self.now;
        let standing = match self.record(claim) {
            Some(record) => record.counter.assess(&claim.rule, now, claim.cost),
            None => Counter::default().assess(&claim.rule, now, claim.cost),
        };
        Answer { standing, source: Some(Source::Local), charged_at: None }
    }

    fn protect(&mut self, claim: &Claim, answer: &Answer) {
        let window_ends = self.now + answer.standing.reset.max(claim.rule.window.millis());
        if let Some(record) = self.record(claim) {
            record.protect_until(record.expires.min(window_ends));
        }
    }

    /// For an admitted request. The enforcing claims come first, and the others take only what room is left.
    fn charge_all(&mut self, claims: &[Claim], answers: &mut [Answer]) {
        for (claim, answer) in claims.iter().zip(answers.iter_mut()) {
            if claim.enforces() && answer.source.is_some() {
                self.charge(claim, answer);
            }
        }
        let mut rest = answers;
        for group in claims.chunk_by(|one, next| one.group == next.group) {
            let answers = rest.split_off_mut(..group.len()).unwrap_or_default();
            if !group[0].enforces()
                && answers.iter().all(|answer| answer.standing.fits)
                && self.store.has_room_for(group.iter().filter(|claim| self.needs_room(claim)).count())
            {
                group.iter().zip(answers).for_each(|(claim, answer)| self.charge(claim, answer));
            }
        }
    }

    fn charge(&mut self, claim: &Claim, answer: &mut Answer) {
        let (now, keys) = (self.now, &self.store.keys);
        if claim.cost == 0 && self.record(claim).is_none() {
            answer.charged_at = Some(now);
            return;
        }
        let record = self.shard(&claim.key).records.entry(claim.key).or_insert_with(|| {
            keys.fetch_add(1, Relaxed);
            Record::default()
        });
        answer.charged_at = Some(record.counter.charge(&claim.rule, now, claim.cost));
        record.expires = record.counter.expires_at(&claim.rule);
        record.uses = record.uses.saturating_add(1);
        record.is_advisory = !claim.enforces();
        record.mark_changed();
        if claim.key.is_signature() {
            record.protect_until(record.expires);
        }
        let Standing { used, reset, .. } = record.counter.assess(&claim.rule, now, 0);
        answer.standing = Standing { used, reset, ..answer.standing };
    }

    fn amend(&mut self, Amendment { receipt, change }: &Amendment) -> Answer {
        let (mut claim, now) = (Claim { cost: 0, ..receipt.claim }, self.now);
        match (self.record(&claim), *change) {
            (Some(record), Change::Clear) => record.clear(),
            (Some(record), Change::Adjust { refund, .. }) => {
                record.counter.refund(&claim.rule, now, receipt.at, refund);
            }
            (None, _) => {}
        }
        let mut answer = self.assess(&claim);
        answer.standing = Standing { fits: true, wait: 0, ..answer.standing };
        // Even with no room: a cost that is owed is not forgiven, and requests in flight bound the excess.
        if let Change::Adjust { cost, .. } = *change {
            claim.cost = cost;
            self.charge(&claim, &mut answer);
        }
        answer
    }
}
