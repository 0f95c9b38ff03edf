//! A fleet's entries, which the ledger keeps and merges without opening them.

use super::Ledger;
use super::entries::Entries;
use super::entry::{Entry, Key, Kind, Record};
use crate::identity::clients::Fingerprint;
use crate::store::redis::Board;
use crate::store::{Counters, Unavailable};

/// A decision on one sealed entry.
#[derive(Clone)]
pub struct Word {
    pub kind: Kind,
    pub subject: Fingerprint,
    /// `None` ends it.
    pub text: Option<String>,
    /// After this the entry is forgotten.
    pub expires: Option<u64>,
    /// `None` for one above whatever is known.
    pub version: Option<u64>,
}

impl Word {
    fn entry(&self, entries: &Entries, now: u64) -> (Key, Entry) {
        let key = Key { kind: self.kind, subject: self.subject };
        let record = match (self.text.clone(), self.expires) {
            (None, None) => Record::Ended,
            (text, expires) => Record::Sealed { text: text.unwrap_or_default(), expires },
        };
        (key, Entry { version: self.version.unwrap_or_else(|| entries.next_version(key, now)), record })
    }
}

impl Ledger {
    pub fn sealed(&self, kind: Kind, subject: Fingerprint) -> Option<String> {
        self.entries.lock().get(Key { kind, subject })?.sealed().map(str::to_owned)
    }

    /// Those that have not ended, as words that would say the same again.
    pub fn all_sealed(&self, kind: Kind) -> Vec<Word> {
        let word = |(Key { kind, subject }, entry): (Key, &Entry)| {
            let Record::Sealed { expires, .. } = entry.record else { return None };
            Some(Word { kind, subject, text: Some(entry.sealed()?.to_owned()), expires, version: Some(entry.version) })
        };
        self.entries.lock().of_kind(kind).filter_map(word).collect()
    }

    /// Whether there is an entry, even one that has ended.
    pub fn knows(&self, kind: Kind, subject: Fingerprint) -> bool {
        self.entries.lock().get(Key { kind, subject }).is_some()
    }

    /// With those that have ended.
    pub fn count_of(&self, kind: Kind) -> usize {
        self.entries.lock().count_of(kind)
    }

    /// Goes up whenever an entry of this kind changes.
    pub fn serial(&self, kind: Kind) -> u64 {
        self.entries.lock().serials[kind as usize]
    }

    /// The settings that have changed since the last call, and the serial that they bring the caller to.
    pub fn take_changed_settings(&self) -> (Vec<(Fingerprint, Option<String>)>, u64) {
        let entries = &mut *self.entries.lock();
        let changed = std::mem::take(&mut entries.changed_settings).into_iter();
        let text = |subject| entries.get(Key { kind: Kind::Setting, subject })?.sealed().map(str::to_owned);
        (changed.map(|subject| (subject, text(subject))).collect(), entries.serials[Kind::Setting as usize])
    }

    /// Decides here and now. Redis hears of it when it can.
    pub fn put(&self, words: &[Word], now: u64) {
        self.decide(now, |entries| {
            for (key, entry) in words.iter().map(|word| word.entry(entries, now)).collect::<Vec<_>>() {
                entries.merge(key, entry);
            }
        });
    }

    /// Decides in Redis first, and only if the `guard`'s kind is still at its serial. Returns once it is on disk too.
    pub async fn commit(
        &self,
        counters: &Counters,
        words: &[Word],
        guard: Option<(Kind, u64)>,
        now: u64,
    ) -> Result<bool, Unavailable> {
        let board = counters.link.as_ref().and_then(Board::on).ok_or(Unavailable)?;
        let compose = |entries: &Entries| {
            let is_current = guard.is_none_or(|(kind, serial)| entries.serials[kind as usize] == serial);
            is_current.then(|| words.iter().map(|word| word.entry(entries, now)).collect())
        };
        let outcome = self.exchange.lock().await.commit(&board, &self.entries, compose, now).await;
        self.tend(now);
        outcome
    }
}
