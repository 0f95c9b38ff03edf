//! The latest word on one thing, and the order that says which of two words stands.

use serde::{Deserialize, Serialize};
use strum::VariantArray;

use crate::base::clock::DAY;
use crate::identity::blocks::{Block, BlockKind};
use crate::identity::clients::Fingerprint;

/// A block that has run out stays whole this long, in case it is our clock that is wrong.
pub const GRACE: u64 = DAY;

/// Each kind has its own entries and its own bound, so none can replace or crowd out another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, VariantArray)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Block,
    Ban,
    Revocation,
    /// A key that some gateway's file has turned inactive. Unlike a revocation, it ends when the file says so.
    Suspension,
    /// From here on they are a fleet's, and sealed. This one shows which master key the fleet has.
    Founding,
    /// A key, tier, policy, list entry or message.
    Setting,
    /// One of the last changes to those.
    Version,
    /// An admin user or an automation token.
    Account,
    /// What a login leaves for a while.
    Session,
}

impl Kind {
    /// The kinds that refuse requests. Of two for one subject, the stronger comes first.
    pub const REFUSING: [Self; 4] = [Self::Block, Self::Ban, Self::Revocation, Self::Suspension];

    pub fn of(block: &Block) -> Self {
        match block.kind {
            _ if block.is_revocation() => Self::Revocation,
            BlockKind::RevokedKey => Self::Suspension,
            _ if block.is_ban() => Self::Ban,
            _ => Self::Block,
        }
    }

    /// How many may be in force. As many endings are remembered.
    pub fn capacity(self) -> usize {
        match self {
            Self::Revocation | Self::Setting => 1_000_000,
            Self::Block | Self::Ban | Self::Suspension | Self::Account | Self::Session => 100_000,
            Self::Founding | Self::Version => 100,
        }
    }
}

/// What an entry is about. The subject is a hash, so an ending can be kept for good and name nobody.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub kind: Kind,
    pub subject: Fingerprint,
}

impl Key {
    pub fn of(block: &Block) -> Self {
        Self { kind: Kind::of(block), subject: subject(block.kind, &block.source) }
    }

    pub fn of_api_key(kind: Kind, id: Fingerprint) -> Self {
        Self { kind, subject: subject(BlockKind::RevokedKey, &id.to_string()) }
    }

    /// Its name in Redis, which is why a new kind goes after the others.
    pub fn field(self) -> String {
        format!("{}:{}", self.kind as u8, self.subject)
    }
}

/// It is stored, so how it is made must never change.
pub fn subject(kind: BlockKind, source: &str) -> Fingerprint {
    Fingerprint::of(format!("{}:{source}", kind.name()))
}

/// Of two entries for one key the greater stands, so merging in any order, any number of times, gives one result.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    /// Above that of the entry that it replaced, whatever the clock says. Otherwise it is the time of the decision,
    /// which orders only those that were made in ignorance of each other.
    pub version: u64,
    pub record: Record,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Record {
    /// Lifted, restored or run out. It comes first, so that a block that has run out by one gateway's clock stands
    /// on those that still have it.
    Ended,
    Block(Block),
    /// The ledger does not look inside.
    Sealed {
        text: String,
        expires: Option<u64>,
    },
}

/// An entry as the disk and Redis hold it.
#[derive(Serialize, Deserialize)]
struct Stored {
    kind: Kind,
    subject: String,
    version: u64,
    record: Record,
}

impl Entry {
    pub fn of(block: Block) -> Self {
        Self { version: block.added_at, record: Record::Block(block) }
    }

    pub fn ended(version: u64) -> Self {
        Self { version, record: Record::Ended }
    }

    pub fn block(&self) -> Option<&Block> {
        match &self.record {
            Record::Block(block) => Some(block),
            Record::Ended | Record::Sealed { .. } => None,
        }
    }

    pub fn sealed(&self) -> Option<&str> {
        match &self.record {
            Record::Sealed { text, .. } if !text.is_empty() => Some(text),
            _ => None,
        }
    }

    pub fn in_force(&self, now: u64) -> Option<&Block> {
        self.block().filter(|block| block.is_active(now))
    }

    pub fn ran_out_by(&self, time: u64) -> bool {
        match &self.record {
            Record::Ended => false,
            Record::Block(block) => !block.is_active(time),
            Record::Sealed { expires, .. } => expires.is_some_and(|expires| expires <= time),
        }
    }

    /// What is left of a block that has run out. It may have replaced a lasting one, which must not come back; a ban
    /// replaces only a ban, and leaves nothing. Nor does a session.
    pub fn remains(&self, kind: Kind) -> Option<Self> {
        (!matches!(kind, Kind::Ban | Kind::Session)).then(|| Self::ended(self.version))
    }

    /// One line of JSON.
    pub fn encode(&self, Key { kind, subject }: Key) -> String {
        let stored = Stored { kind, subject: subject.to_string(), version: self.version, record: self.record.clone() };
        serde_json::to_string(&stored).unwrap_or_default()
    }

    pub fn decode(line: &[u8]) -> Option<(Key, Self)> {
        let Stored { kind, subject, version, record } = serde_json::from_slice(line).ok()?;
        let (key, entry) = (Key { kind, subject: Fingerprint::of_key_or_id(&subject) }, Self { version, record });
        entry.block().is_none_or(|block| Key::of(block) == key).then_some((key, entry))
    }
}
