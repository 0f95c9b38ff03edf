//! All entries, and which of them the disk and Redis have yet to hear of. A change costs the same however many there are.

use std::collections::HashSet;

use strum::VariantArray;

use super::entry::{Entry, GRACE, Key, Kind, Record};
use crate::base::Map;
use crate::identity::blocks::Block;
use crate::identity::clients::Fingerprint;

/// With more deletions than this waiting for Redis, the list is given up and everything is compared instead.
const MAX_UNPOSTED: usize = 100_000;

#[derive(Default)]
pub struct Entries {
    tables: [Map<Fingerprint, Entry>; Kind::VARIANTS.len()],
    pub unsaved: HashSet<Key>,
    /// `None` while what Redis holds is not known. A key with no entry is to be deleted there.
    pub unposted: Option<HashSet<Key>>,
    /// Whether an entry of a refusing kind has changed since requests were last given the blocks.
    pub blocks_changed: bool,
    /// API keys whose revocation was ended by another process.
    pub restored: HashSet<Fingerprint>,
    /// The settings that have changed since the configuration was last given them.
    pub changed_settings: HashSet<Fingerprint>,
    /// For each kind, how often an entry has changed.
    pub serials: [u64; Kind::VARIANTS.len()],
}

impl Entries {
    pub fn get(&self, key: Key) -> Option<&Entry> {
        self.tables[key.kind as usize].get(&key.subject)
    }

    pub fn in_force(&self, key: Key, now: u64) -> Option<&Block> {
        self.get(key)?.in_force(now)
    }

    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = (Key, &Entry)> {
        self.tables[kind as usize].iter().map(move |(subject, entry)| (Key { kind, subject: *subject }, entry))
    }

    pub fn all(&self) -> impl Iterator<Item = (Key, &Entry)> {
        Kind::VARIANTS.iter().flat_map(|kind| self.of_kind(*kind))
    }

    /// Newest first.
    pub fn blocks_in_force(&self, now: u64) -> Vec<&Block> {
        let refusing = Kind::REFUSING.into_iter().flat_map(|kind| self.of_kind(kind));
        let mut blocks: Vec<&Block> = refusing.filter_map(|(_, entry)| entry.in_force(now)).collect();
        blocks.sort_by_key(|block| (std::cmp::Reverse(block.added_at), *block));
        blocks
    }

    pub fn count(&self) -> usize {
        self.tables.iter().map(Map::len).sum()
    }

    pub fn count_of(&self, kind: Kind) -> usize {
        self.tables[kind as usize].len()
    }

    pub fn next_version(&self, key: Key, now: u64) -> u64 {
        self.get(key).map_or(now, |known| known.version.saturating_add(1).max(now))
    }

    /// Records a decision made here, above whatever was known.
    pub fn decide(&mut self, key: Key, mut record: Record, now: u64) {
        let version = self.next_version(key, now);
        // In format 1 of the file and of Redis, the date is the version.
        if let Record::Block(block) = &mut record {
            block.added_at = version;
        }
        self.put(key, Entry { version, record });
    }

    /// Takes an entry from elsewhere if it stands above ours, and says whether it did.
    pub fn merge(&mut self, key: Key, theirs: Entry) -> bool {
        let is_taken = match self.get(key) {
            Some(ours) => theirs > *ours,
            // Gateways that were apart may each have filled a table. Far more than that is no gateway's doing.
            None => self.tables[key.kind as usize].len() < 4 * key.kind.capacity(),
        };
        if !is_taken {
            return false;
        }
        if let Some(revocation) = self.get(key).and_then(Entry::block).filter(|_| key.kind == Kind::Revocation) {
            let id = Fingerprint::of_key_or_id(&revocation.source);
            self.restored.insert(id);
        }
        self.put(key, theirs);
        true
    }

    /// Merges an entry that the disk holds.
    pub fn merge_saved(&mut self, key: Key, saved: Entry) {
        if self.merge(key, saved) {
            self.unsaved.remove(&key);
        }
    }

    /// Merges an entry that Redis holds, and notes whether ours must replace it there.
    pub fn merge_posted(&mut self, key: Key, posted: Entry, now: u64) {
        let has_run_out = posted.ran_out_by(now.saturating_sub(GRACE));
        let theirs = if has_run_out { posted.remains(key.kind) } else { Some(posted) };
        let Some(theirs) = theirs else { return self.note_unposted(key) };
        self.merge(key, theirs.clone());
        if self.get(key).is_some_and(|ours| *ours > theirs) {
            self.note_unposted(key);
        } else if !has_run_out && let Some(unposted) = &mut self.unposted {
            unposted.remove(&key);
        }
    }

    /// Reduces blocks that have run out to their remains, and forgets the oldest endings beyond the bound.
    pub fn sweep(&mut self, kind: Kind, now: u64) {
        let is_crowded = self.tables[kind as usize].len() > 2 * kind.capacity();
        let cutoff = if is_crowded { now } else { now.saturating_sub(GRACE) };
        let run_out = self.of_kind(kind).filter(|(_, entry)| entry.ran_out_by(cutoff));
        for (key, remains) in run_out.map(|(key, entry)| (key, entry.remains(kind))).collect::<Vec<_>>() {
            match remains {
                Some(remains) => self.put(key, remains),
                None => self.forget(key),
            }
        }
        let endings = self.of_kind(kind).filter(|(_, entry)| entry.record == Record::Ended);
        let mut endings: Vec<_> = endings.map(|(key, entry)| (entry.version, key)).collect();
        if let Some(excess) = endings.len().checked_sub(kind.capacity()).filter(|excess| *excess > 0) {
            endings.select_nth_unstable_by_key(excess, |(version, _)| *version);
            endings[..excess].iter().for_each(|(_, key)| self.forget(*key));
        }
    }

    fn put(&mut self, key: Key, entry: Entry) {
        self.tables[key.kind as usize].insert(key.subject, entry);
        self.blocks_changed |= Kind::REFUSING.contains(&key.kind);
        self.serials[key.kind as usize] += 1;
        self.changed_settings.extend((key.kind == Kind::Setting).then_some(key.subject));
        self.unsaved.insert(key);
        self.note_unposted(key);
    }

    fn forget(&mut self, key: Key) {
        self.tables[key.kind as usize].remove(&key.subject);
        self.unsaved.remove(&key);
        self.note_unposted(key);
    }

    fn note_unposted(&mut self, key: Key) {
        let Some(unposted) = &mut self.unposted else { return };
        unposted.insert(key);
        if unposted.len() > MAX_UNPOSTED + self.tables.iter().map(Map::len).sum::<usize>() {
            self.unposted = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::identity::blocks::BlockKind;

    fn block(source: usize, expires: Option<u64>) -> Block {
        let (source, added_by) = (source.to_string(), "ann".to_owned());
        Block { kind: BlockKind::Client, source, reason: String::new(), added_at: 0, expires, added_by }
    }

    fn contents(entries: &Entries) -> Vec<String> {
        let mut lines: Vec<_> = entries.all().map(|(key, entry)| entry.encode(key)).collect();
        lines.sort();
        lines
    }

    fn copy(entries: &Entries) -> Vec<(Key, Entry)> {
        entries.all().map(|(key, entry)| Entry::decode(entry.encode(key).as_bytes()).unwrap()).collect()
    }

    fn merged(words: impl IntoIterator<Item = (Key, Entry)>) -> Entries {
        let mut entries = Entries::default();
        words.into_iter().for_each(|(key, entry)| _ = entries.merge(key, entry));
        entries
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        /// Three gateways, whose clocks say anything, decide and hear from each other.
        #[test]
        fn merging_ignores_order_and_repeats_and_a_decision_beats_all_that_it_knew(
            steps in prop::collection::vec((0..3usize, 0..3usize, 0..3usize, 0..3u8, 0..6u64), 1..40),
        ) {
            let mut gateways: [Entries; 3] = Default::default();
            let mut words = Vec::new();
            for (here, there, source, action, clock) in steps {
                copy(&gateways[there]).into_iter().for_each(|(key, entry)| _ = gateways[here].merge(key, entry));
                let key = Key::of(&block(source, None));
                let record = match action {
                    0 => Record::Ended,
                    lasting => Record::Block(block(source, (lasting == 1).then_some(clock))),
                };
                let known = copy(&gateways[here]);
                gateways[here].decide(key, record, clock);
                let decided = contents(&gateways[here]);
                known.into_iter().for_each(|(key, entry)| _ = gateways[here].merge(key, entry));
                prop_assert_eq!(contents(&gateways[here]), decided);
                words.push((key, gateways[here].get(key).unwrap().clone()));
            }
            let expected = contents(&merged(words.clone()));
            prop_assert_eq!(&contents(&merged(words.iter().rev().chain(&words).cloned())), &expected);
            prop_assert_eq!(&contents(&merged(gateways.iter().flat_map(copy))), &expected);
        }
    }

    #[test]
    fn a_clock_that_is_far_ahead_ends_a_block_nowhere_else() {
        let (timed, mut ahead, mut right) = (block(1, Some(10)), Entries::default(), Entries::default());
        let key = Key::of(&timed);
        right.decide(key, Record::Block(timed), 5);
        ahead.merge_posted(key, right.get(key).unwrap().clone(), 9 * GRACE);
        right.merge_posted(key, ahead.get(key).unwrap().clone(), 5);
        assert!(ahead.get(key).unwrap().block().is_none() && right.in_force(key, 5).is_some());
    }

    #[test]
    fn only_the_oldest_endings_are_forgotten_and_nothing_that_is_in_force() {
        let (mut entries, key) = (Entries::default(), |source| Key::of(&block(source, None)));
        entries.decide(key(0), Record::Block(block(0, None)), 0);
        (1..=Kind::Block.capacity() + 1).for_each(|source| entries.decide(key(source), Record::Ended, source as u64));
        entries.sweep(Kind::Block, u64::MAX);
        assert_eq!([0, 1, 2].map(|source| entries.get(key(source)).is_some()), [true, false, true]);
    }
}
