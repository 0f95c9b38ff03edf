//! Redis's format 1, for gateways that know no other: one block or lifting for each subject, ordered by its date.

use serde::{Deserialize, Serialize};

use super::entries::Entries;
use super::entry::{Entry, GRACE, Key, Kind};
use crate::base::Map;
use crate::identity::blocks::Block;
use crate::identity::clients::Fingerprint;

/// A lifting is a block that ended at this time, and so by every clock.
const LIFTED: Option<u64> = Some(0);

#[derive(Serialize, Deserialize)]
struct Posted {
    #[serde(flatten)]
    block: Block,
    /// A copy of an entry, and so not to be taken for a new decision.
    #[serde(default)]
    mirrored: bool,
}

/// What Redis holds in format 1, by subject.
#[derive(Default)]
pub struct Mirror(Map<Fingerprint, Block>);

impl Mirror {
    pub fn subjects(&self) -> impl Iterator<Item = Fingerprint> {
        self.0.keys().copied()
    }

    /// Takes in a field of the hash. One that cannot be read counts as absent, and is replaced by whoever has the block.
    pub fn note(&mut self, field: &str, value: &[u8], entries: &mut Entries) {
        let subject = Fingerprint::of_key_or_id(field);
        let Ok(Posted { block, mirrored }) = serde_json::from_slice(value) else {
            self.0.remove(&subject);
            return;
        };
        if !mirrored {
            // A lifted `revoked_key` counts as a suspension's end, because a file edit on such a gateway posts one.
            let entry = if block.expires == LIFTED { Entry::ended(block.added_at) } else { Entry::of(block.clone()) };
            let key = Key::of(&block);
            if entries.get(key).is_none_or(|known| known.version < entry.version) {
                entries.merge(key, entry);
            }
        }
        self.0.insert(subject, block);
    }

    /// The value that would make the hash agree with the ledger, unless it does. An empty one deletes.
    pub fn correction(&self, subject: Fingerprint, entries: &Entries, now: u64) -> Option<String> {
        let ours = Kind::REFUSING.into_iter().find_map(|kind| entries.in_force(Key { kind, subject }, now));
        let block = match (ours, self.0.get(&subject)) {
            (Some(ours), None) => ours.clone(),
            (Some(ours), Some(theirs)) if says_the_same(theirs, ours) => return None,
            (Some(ours), Some(theirs)) => {
                Block { added_at: ours.added_at.max(theirs.added_at.saturating_add(1)), ..ours.clone() }
            }
            (None, Some(theirs)) if theirs.is_active(now) => Block {
                added_at: now.max(theirs.added_at.saturating_add(1)),
                expires: LIFTED,
                reason: String::new(),
                ..theirs.clone()
            },
            (None, Some(theirs)) if is_stale(theirs, now) => return Some(String::new()),
            (None, _) => return None,
        };
        serde_json::to_string(&Posted { block, mirrored: true }).ok()
    }
}

fn says_the_same(theirs: &Block, ours: &Block) -> bool {
    theirs.expires == ours.expires && Kind::of(theirs) == Kind::of(ours) && theirs.added_at >= ours.added_at
}

/// Whether gateways of format 1 have forgotten it.
fn is_stale(block: &Block, now: u64) -> bool {
    block.expires.is_some_and(|expires| now >= expires.max(block.added_at).saturating_add(GRACE))
}
