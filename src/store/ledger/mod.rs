//! What admins have decided: blocks, bans, revocations and a fleet's records, and the ends of them.
//!
//! Each thing has one entry, and entries merge by version. So this process, the state folder and Redis may hear of a
//! decision in any order, or twice, and come to agree. Time is passed in, and nothing here starts a thread.

mod entries;
mod entry;
mod exchange;
mod folder;
mod logbook;
mod mirror;
mod sealed;
mod sheet;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::entries::Entries;
pub use self::entry::Kind;
use self::entry::{Entry, GRACE, Key, Record};
use self::exchange::Exchange;
use self::folder::Folder;
pub use self::sealed::Word;
use super::redis::Board;
use super::{Counters, Unavailable};
use crate::base::clock::{HOUR, MINUTE, Throttle};
use crate::identity::blocks::{Block, BlockKind, BlockSet};
use crate::identity::clients::Fingerprint;

#[derive(Debug, thiserror::Error)]
#[error("there are {0} of these in force already; lift some, or move addresses to the blocklist file")]
pub struct LedgerFull(usize);

/// Whether a decision, which is in force either way, has reached the disk.
pub type Saved = bool;

#[derive(Default)]
pub struct Ledger {
    /// What requests see.
    blocks: ArcSwap<BlockSet>,
    has_blocks: AtomicBool,
    /// Locked before `entries`, and for the whole of a change.
    keeping: Mutex<Keeping>,
    entries: Mutex<Entries>,
    exchange: tokio::sync::Mutex<Exchange>,
    decided: Notify,
    disk_log: Throttle,
    session_sweeps: Throttle,
}

#[derive(Default)]
struct Keeping {
    folder: Option<Folder>,
    /// The times for which the published blocks are right. At its end one runs out, or is due to be swept.
    published_for: std::ops::Range<u64>,
}

impl Ledger {
    /// Looks at the blocks in force, if there are any. While there are none, asking costs a request nothing.
    pub fn look<T>(&self, look: impl FnOnce(&BlockSet) -> Option<T>) -> Option<T> {
        self.has_blocks.load(Acquire).then(|| look(&self.blocks.load()))?
    }

    /// Whether the key is refused until an admin restores it.
    pub fn is_revoked(&self, id: Fingerprint) -> bool {
        self.look(|set| Some(set.is_revoked(id))).unwrap_or(false)
    }

    /// Whether the key is revoked or suspended.
    pub fn is_withdrawn(&self, id: Fingerprint, now: u64) -> bool {
        self.look(|set| set.withdrawal(id, now).map(drop)).is_some()
    }

    /// Whether the key has ever been revoked, as far as is remembered.
    pub fn was_ever_revoked(&self, id: Fingerprint) -> bool {
        self.entries.lock().get(Key::of_api_key(Kind::Revocation, id)).is_some()
    }

    /// Newest first.
    pub fn in_force(&self, now: u64) -> Vec<Block> {
        self.entries.lock().blocks_in_force(now).into_iter().cloned().collect()
    }

    /// Takes in what the state folder holds, and keeps it up to date from now on.
    pub fn attach(&self, state_dir: &Path, now: u64) {
        let folder = Folder::open(state_dir, &mut self.entries.lock());
        self.keeping.lock().folder = Some(folder);
        self.tend(now);
    }

    /// Takes in what the state folder holds, and touches nothing there.
    pub fn read(&self, state_dir: &Path, now: u64) {
        Folder::open(state_dir, &mut self.entries.lock());
        self.tend(now);
    }

    /// Stops writing to the state folder, which now belongs to another process.
    pub fn detach(&self) {
        self.keeping.lock().folder = None;
    }

    /// Takes in what a command has added to the folder, sweeps what has run out, and saves what the disk refused before.
    pub fn tend(&self, now: u64) {
        self.change(now, |entries| {
            if self.session_sweeps.allow(now, HOUR) {
                entries.sweep(Kind::Session, now);
            }
        });
    }

    /// Puts blocks or bans in force, each in place of any earlier one of its kind for its source.
    pub fn impose(&self, blocks: Vec<Block>, now: u64) -> Result<Saved, LedgerFull> {
        let (outcome, saved) = self.decide(now, |entries| {
            let keys: Vec<Key> = blocks.iter().map(Key::of).collect();
            for kind in Kind::REFUSING {
                let new = keys.iter().filter(|key| key.kind == kind && entries.in_force(**key, now).is_none()).count();
                let held = || entries.of_kind(kind).filter(|(_, entry)| entry.in_force(now).is_some()).count();
                if new > 0 && held() + new > kind.capacity() {
                    return Err(LedgerFull(kind.capacity()));
                }
            }
            keys.into_iter().zip(blocks).for_each(|(key, block)| entries.decide(key, Record::Block(block), now));
            Ok(())
        });
        outcome.map(|()| saved)
    }

    /// Takes in blocks that were decided earlier, on their dates. Any later word stands.
    pub fn adopt(&self, blocks: Vec<Block>, now: u64) {
        self.decide(now, |entries| {
            for block in blocks {
                entries.merge(Key::of(&block), Entry::of(block));
            }
        });
    }

    /// Ends the block and the ban on a source, or gives `None` if it has neither. It cannot end a revocation.
    pub fn lift(&self, kind: BlockKind, source: &str, now: u64) -> Option<Saved> {
        let subject = entry::subject(kind, source);
        let keys = [Kind::Block, Kind::Ban].map(|kind| Key { kind, subject });
        let (lifted, saved) = self.decide(now, |entries| end_those_in_force(entries, keys, now));
        (lifted > 0).then_some(saved)
    }

    /// Refuses API keys until [`Self::restore`].
    pub fn revoke(&self, ids: &[Fingerprint], by: &str, reason: &str, now: u64) -> Result<Saved, LedgerFull> {
        self.impose(ids.iter().map(|id| Block::on_revoked_key(*id, by, reason, now)).collect(), now)
    }

    /// Ends the keys' revocations and suspensions.
    pub fn restore(&self, ids: &[Fingerprint], now: u64) -> Saved {
        let ((), saved) = self.decide(now, |entries| {
            for id in ids {
                // Even if none is known here: another gateway may hold one that has yet to arrive.
                entries.decide(Key::of_api_key(Kind::Revocation, *id), Record::Ended, now);
                end_those_in_force(entries, [Key::of_api_key(Kind::Suspension, *id)], now);
            }
        });
        saved
    }

    /// Has the fleet refuse keys that this gateway's file has turned inactive, until [`Self::resume`].
    pub fn suspend(&self, ids: &[Fingerprint], now: u64) -> Result<Saved, LedgerFull> {
        let reason = self.suspension_reason();
        self.impose(ids.iter().map(|id| Block::on_revoked_key(*id, Block::SUSPENSION, &reason, now)).collect(), now)
    }

    pub fn resume(&self, ids: &[Fingerprint], now: u64) {
        let keys = ids.iter().map(|id| Key::of_api_key(Kind::Suspension, *id));
        self.decide(now, |entries| end_those_in_force(entries, keys, now));
    }

    /// The keys that are suspended on this gateway's word.
    pub fn suspended_here(&self) -> Vec<Fingerprint> {
        let (reason, entries) = (self.suspension_reason(), self.entries.lock());
        let own = entries.of_kind(Kind::Suspension).filter_map(|(_, entry)| entry.block());
        own.filter(|block| block.reason == reason).map(|block| Fingerprint::of_key_or_id(&block.source)).collect()
    }

    /// The keys that other processes have restored since the last call.
    pub fn take_restored(&self) -> Vec<Fingerprint> {
        let restored = std::mem::take(&mut self.entries.lock().restored);
        restored.into_iter().filter(|id| !self.is_revoked(*id)).collect()
    }

    /// One exchange with Redis, after which each has what the other had. Without Redis it does nothing.
    pub async fn exchange(&self, counters: &Counters, now: u64) -> Result<(), Unavailable> {
        let Some(link) = &counters.link else { return Ok(()) };
        let board = Board::on(link).ok_or(Unavailable)?;
        let outcome = self.exchange.lock().await.run(&board, &self.entries, now).await;
        let has_news = {
            let entries = self.entries.lock();
            entries.blocks_changed || !entries.unsaved.is_empty()
        };
        if has_news {
            self.tend(now);
        }
        outcome
    }

    /// Ready when something has been decided here, or after `longest`.
    pub async fn next_decision(&self, longest: Duration) {
        let _ = tokio::time::timeout(longest, self.decided.notified()).await;
    }

    /// Tells this gateway's state folder from all others.
    pub fn origin(&self) -> String {
        self.keeping.lock().folder.as_ref().map(|own| own.logbook.origin.clone()).unwrap_or_default()
    }

    fn suspension_reason(&self) -> String {
        format!("inactive in the file of gateway {}", self.origin())
    }

    fn decide<T>(&self, now: u64, decide: impl FnOnce(&mut Entries) -> T) -> (T, Saved) {
        let outcome = self.change(now, decide);
        self.decided.notify_one();
        outcome
    }

    /// Every change goes this way: read what others have added, change, put in force, and save.
    fn change<T>(&self, now: u64, change: impl FnOnce(&mut Entries) -> T) -> (T, Saved) {
        let (keeping, entries) = (&mut *self.keeping.lock(), &mut *self.entries.lock());
        if let Some(folder) = &mut keeping.folder {
            self.note_disk(folder.logbook.read(entries), now);
        }
        let outcome = change(entries);
        self.publish(keeping, entries, now);
        let Some(folder) = &mut keeping.folder else {
            entries.unsaved.clear();
            return (outcome, false);
        };
        self.note_disk(folder.save(entries, now), now);
        // Saving may have read more.
        self.publish(keeping, entries, now);
        (outcome, entries.unsaved.is_empty())
    }

    fn publish(&self, keeping: &mut Keeping, entries: &mut Entries, now: u64) {
        if !entries.blocks_changed && keeping.published_for.contains(&now) {
            return;
        }
        if let Some(folder) = keeping.folder.as_mut().filter(|_| entries.count() > 0) {
            folder.sheet.is_outdated = true;
        }
        Kind::REFUSING.into_iter().for_each(|kind| entries.sweep(kind, now));
        entries.blocks_changed = false;
        let blocks = entries.blocks_in_force(now);
        self.blocks.store(Arc::new(blocks.iter().copied().cloned().collect()));
        self.has_blocks.store(!blocks.is_empty(), Release);

        let expiries = entries.all().filter_map(|(_, entry)| entry.block()?.expires);
        let (past, coming): (Vec<u64>, Vec<u64>) = expiries.partition(|expires| *expires <= now);
        let due = past.iter().map(|expired| expired.saturating_add(GRACE)).chain(coming).min();
        keeping.published_for = past.into_iter().max().unwrap_or(0)..due.unwrap_or(u64::MAX);
    }

    fn note_disk(&self, outcome: io::Result<()>, now: u64) {
        if let Err(error) = outcome
            && self.disk_log.allow(now, MINUTE)
        {
            tracing::error!("blocks and revocations are in force, but not saved in the state folder: {error}");
        }
    }
}

/// Returns how many there were.
fn end_those_in_force(entries: &mut Entries, keys: impl IntoIterator<Item = Key>, now: u64) -> usize {
    let keys: Vec<Key> = keys.into_iter().filter(|key| entries.in_force(*key, now).is_some()).collect();
    keys.iter().for_each(|key| entries.decide(*key, Record::Ended, now));
    keys.len()
}
