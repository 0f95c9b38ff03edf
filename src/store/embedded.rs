//! Counters in this process, in shards so that workers seldom meet at a lock.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::{Claim, Op, Place, Unavailable};
use crate::base::Map;
use crate::base::clock::SECOND;
use crate::limit::{Counter, CounterKey, Standing};

/// Few enough that scanning or growing one shard holds its lock only briefly. A hash table doubles at 3,584 entries,
/// and this keeps a full store's shards just below that.
const KEYS_PER_SHARD: usize = 3200;
const MAX_SHARDS: usize = 16_384;
/// One scan drops this share of a shard, so that the next keys need no scan.
const EVICTED_SHARE: usize = 16;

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

pub type Shard = Map<CounterKey, Record>;

#[derive(Default)]
pub struct Record {
    pub counter: Counter,
    pub expires: u64,
    /// In seconds. Dropping it sooner would forgive a caller whom it has refused.
    protected_until: u32,
    uses: u16,
    pub unsaved: bool,
}

impl Record {
    fn protect_until(&mut self, time: u64) {
        self.protected_until = u32::try_from(time.div_ceil(SECOND)).unwrap_or(u32::MAX);
    }

    fn is_protected(&self, now: u64) -> bool {
        now < u64::from(self.protected_until) * SECOND
    }

    /// An emptied record stays until the journal has heard of it.
    fn clear(&mut self) {
        *self = Self { unsaved: true, ..Self::default() };
    }
}

/// The shards of one request's counters, all locked.
struct Locked<'a> {
    store: &'a Embedded,
    guards: SmallVec<[(usize, MutexGuard<'a, Shard>); 4]>,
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

    /// Acts on the claims whose place is [`Place::Local`].
    pub fn run(&self, op: Op, claims: &mut [Claim], now: u64) -> Result<(), Unavailable> {
        let mut locked = self.lock(claims)?;
        let local = claims.iter_mut().filter(|claim| claim.place == Place::Local);
        match op {
            Op::Take => return self.take(locked, claims, now),
            Op::Peek => local.for_each(|claim| claim.standing = locked.assess(claim, now)),
            Op::Amend => local.for_each(|claim| locked.amend(claim, now)),
            Op::Clear => local.for_each(|claim| locked.clear(claim, now)),
        }
        Ok(())
    }

    pub fn reset(&self, subjects: &[u64]) -> usize {
        let reset_in = |shard: &Mutex<Shard>| {
            let mut shard = shard.lock();
            let concerned = shard.iter_mut().filter(|(key, record)| key.concerns(subjects) && record.expires > 0);
            concerned.map(|(_, record)| record.clear()).count()
        };
        self.shards.iter().map(reset_in).sum()
    }

    pub fn retire(&self) {
        self.retired.store(true, Relaxed);
    }

    pub fn sweep(&self, now: u64) {
        self.shards.iter().for_each(|shard| self.retain(&mut shard.lock(), |_, record| now < record.expires));
    }

    /// Puts back a saved counter, or removes one that was saved as empty.
    pub fn restore(&self, key: CounterKey, counter: Counter, expires: u64, now: u64) {
        let mut shard = self.shards[self.shard_of(&key)].lock();
        self.keys.fetch_sub(usize::from(shard.remove(&key).is_some()), Relaxed);
        if now < expires && self.has_room_for(1) {
            let uses = counter.entries().iter().map(|entry| entry.units).sum::<f64>() as u16;
            shard.insert(key, Record { counter, expires, uses, ..Record::default() });
            self.keys.fetch_add(1, Relaxed);
        }
    }

    pub fn retain(&self, shard: &mut Shard, keep: impl FnMut(&CounterKey, &mut Record) -> bool) {
        let before = shard.len();
        shard.retain(keep);
        self.keys.fetch_sub(before - shard.len(), Relaxed);
        // Slots freed by removal are reused only after a rehash, and left alone the table would double instead.
        if shard.len() < before - before / (2 * EVICTED_SHARE) {
            let mut rebuilt = Shard::with_capacity_and_hasher(shard.len(), shard.hasher().clone());
            rebuilt.extend(shard.drain());
            *shard = rebuilt;
        }
    }

    fn take<'a>(&'a self, mut locked: Locked<'a>, claims: &mut [Claim], now: u64) -> Result<(), Unavailable> {
        let mut has_room = self.has_room_for(claims.len());
        if !has_room {
            let needed = claims.iter().filter(|claim| locked.needs_room(claim)).count();
            if !self.has_room_for(needed) {
                drop(locked);
                self.make_room(needed, claims, now);
                locked = self.lock(claims)?;
            }
            has_room = self.has_room_for(needed);
        }
        claims
            .iter_mut()
            .filter(|claim| claim.place == Place::Local)
            .for_each(|claim| claim.standing = locked.assess(claim, now));
        if claims.iter().any(Claim::refuses) {
            claims.iter().filter(|claim| claim.refuses()).for_each(|claim| locked.protect(claim));
            return Ok(());
        }
        if !has_room {
            self.overflows.fetch_add(1, Relaxed);
            claims.iter_mut().filter(|claim| locked.needs_room(claim)).for_each(Claim::leave_uncounted);
            if claims.iter().any(|claim| claim.place == Place::Nowhere && claim.fails_closed()) {
                return Err(Unavailable);
            }
        }
        for group in claims.chunk_by_mut(|one, next| one.group == next.group) {
            if group.iter().all(|claim| claim.standing.fits) {
                group
                    .iter_mut()
                    .filter(|claim| claim.place == Place::Local)
                    .for_each(|claim| locked.charge(claim, now));
            }
        }
        Ok(())
    }

    fn has_room_for(&self, keys: usize) -> bool {
        keys == 0 || self.keys.load(Relaxed) + keys <= self.max_keys
    }

    /// Goes round the shards, dropping expired counters, or else the least used, but none of `claims`' own.
    fn make_room(&self, needed: usize, claims: &[Claim], now: u64) {
        // While everything is protected, a flood of new keys must not cost a scan each.
        if now.abs_diff(self.found_full_at.load(Relaxed)) < SECOND {
            return;
        }
        for _ in 0..self.shards.len() {
            let mut shard = self.shards[self.next_to_evict.fetch_add(1, Relaxed) % self.shards.len()].lock();
            let is_spare = |key: &CounterKey, record: &Record| {
                (record.expires <= now || !record.is_protected(now)) && claims.iter().all(|claim| claim.key != *key)
            };
            let worth = |record: &Record| (now < record.expires, record.uses, record.expires);
            let mut spare: Vec<_> =
                shard.iter().filter(|(key, record)| is_spare(key, record)).map(|(_, record)| worth(record)).collect();
            let expired = spare.iter().filter(|(is_live, ..)| !is_live).count();
            let plenty = needed.max(shard.len() / EVICTED_SHARE);
            let mut to_drop = if expired >= needed.max(plenty / 8) { expired } else { plenty.min(spare.len()) };
            if to_drop > 0 {
                self.evictions.fetch_add(to_drop.saturating_sub(expired) as u64, Relaxed);
                let cutoff = *spare.select_nth_unstable(to_drop - 1).1;
                let mut ties = spare[..to_drop].iter().filter(|worth| **worth == cutoff).count();
                self.retain(&mut shard, |key, record| {
                    let goes = to_drop > 0
                        && is_spare(key, record)
                        && (worth(record) < cutoff || (worth(record) == cutoff && ties > 0));
                    ties -= usize::from(goes && worth(record) == cutoff);
                    to_drop -= usize::from(goes);
                    !goes
                });
            }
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
    fn lock(&self, claims: &[Claim]) -> Result<Locked<'_>, Unavailable> {
        let mut indexes: SmallVec<[usize; 8]> = claims.iter().map(|claim| self.shard_of(&claim.key)).collect();
        indexes.sort_unstable();
        indexes.dedup();
        let mut locked = Locked { store: self, guards: SmallVec::new() };
        indexes.iter().for_each(|index| locked.guards.push((*index, self.shards[*index].lock())));
        // Checked under the locks, which the last save takes too, so no charge can slip in after it.
        if self.retired.load(Relaxed) { Err(Unavailable) } else { Ok(locked) }
    }
}

impl Locked<'_> {
    fn shard(&mut self, key: &CounterKey) -> &mut Shard {
        let index = self.store.shard_of(key);
        let position = self.guards.partition_point(|(locked, _)| *locked < index);
        &mut self.guards[position].1
    }

    fn record(&mut self, claim: &Claim) -> Option<&mut Record> {
        self.shard(&claim.key).get_mut(&claim.key)
    }

    fn needs_room(&mut self, claim: &Claim) -> bool {
        claim.place == Place::Local && claim.cost > 0 && self.record(claim).is_none()
    }

    fn assess(&mut self, claim: &Claim, now: u64) -> Standing {
        match self.record(claim) {
            Some(record) => record.counter.assess(&claim.rule, now, claim.cost),
            None => Counter::default().assess(&claim.rule, now, claim.cost),
        }
    }

    fn protect(&mut self, claim: &Claim) {
        if let Some(record) = self.record(claim) {
            record.protect_until(record.expires);
        }
    }

    fn charge(&mut self, claim: &mut Claim, now: u64) {
        if claim.cost == 0 && self.record(claim).is_none() {
            claim.charged_at = Some(now);
            return;
        }
        let keys = &self.store.keys;
        let record = self.shard(&claim.key).entry(claim.key).or_insert_with(|| {
            keys.fetch_add(1, Relaxed);
            Record::default()
        });
        claim.charged_at = Some(record.counter.charge(&claim.rule, now, claim.cost));
        record.expires = record.counter.expires_at(&claim.rule);
        (record.uses, record.unsaved) = (record.uses.saturating_add(1), true);
        if claim.pinned {
            record.protect_until(record.expires);
        }
        let Standing { used, reset, .. } = record.counter.assess(&claim.rule, now, 0);
        claim.standing = Standing { used, reset, ..claim.standing };
    }

    fn amend(&mut self, claim: &mut Claim, now: u64) {
        if let Some((record, at)) = self.record(claim).zip(claim.charged_at) {
            record.counter.refund(&claim.rule, now, at, claim.refund);
        }
        claim.standing = Standing { fits: true, wait: 0, ..self.assess(claim, now) };
        if self.store.has_room_for(usize::from(self.needs_room(claim))) {
            self.charge(claim, now);
        }
    }

    fn clear(&mut self, claim: &mut Claim, now: u64) {
        if let Some(record) = self.record(claim) {
            record.clear();
        }
        claim.standing = Standing { fits: true, wait: 0, ..self.assess(claim, now) };
    }
}
