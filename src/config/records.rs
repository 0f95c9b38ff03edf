//! A fleet's records: rows that stand above the files, in place of a row of theirs or beside them.

use std::cell::Cell;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::FileKind;
use crate::base::Map;
use crate::identity::clients::Fingerprint;
use crate::identity::sealing::is_sealed;

/// Stands where a file's name would.
const LABEL: &str = "fleet record";

pub fn is_label(file: &str) -> bool {
    file.strip_prefix(LABEL).is_some_and(|rest| rest.starts_with(" (") && rest.ends_with(')'))
}

/// Where a value comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::Display, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Provenance {
    File,
    Record,
}

impl Provenance {
    pub fn of(is_recorded: bool) -> Self {
        if is_recorded { Self::Record } else { Self::File }
    }
}

/// What a record is about. The names are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Topic {
    Tier,
    Contact,
    Key,
    Allowlist,
    Blocklist,
    Message,
    Policy,
}

impl Topic {
    pub fn of_list(list: FileKind) -> Self {
        if list == FileKind::Allowlist { Self::Allowlist } else { Self::Blocklist }
    }

    /// Where its rows may stand.
    pub fn files(self) -> &'static [FileKind] {
        match self {
            Self::Tier | Self::Contact => &[FileKind::Settings],
            Self::Key => &[FileKind::Clients],
            Self::Allowlist => &[FileKind::Allowlist],
            Self::Blocklist => &[FileKind::Blocklist],
            Self::Message => &[FileKind::Messages],
            Self::Policy => &[FileKind::Policies, FileKind::Settings],
        }
    }

    /// What the ledger knows a record by. It is stored, so how it is made must never change.
    pub fn path(self, name: &str) -> String {
        format!("{self} {name}")
    }

    pub fn subject(self, name: &str) -> Fingerprint {
        Fingerprint::of(self.path(name))
    }

    pub fn label(self, name: &str) -> String {
        format!("{LABEL} ({})", self.path(name))
    }
}

pub type Cells = BTreeMap<String, String>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub topic: Topic,
    /// A key's id, a policy's id, a tier's name, an address or a message's type.
    pub name: String,
    /// `None` takes the file's row away. A key's cells go over its row's, and any others replace them.
    pub cells: Option<Cells>,
    /// The digest of the row that it replaced, if there was one.
    pub base: Option<u64>,
    pub time: u64,
    /// When the first record of this thing was made, which orders those that have no row.
    pub since: u64,
}

impl Record {
    /// A key's secrets change only with the record's time, so sealed cells need not be opened to tell.
    pub fn is_same_but_for_sealing(&self, other: &Self) -> bool {
        let unsealed = |record: &Self| {
            let mut copy = record.clone();
            let secrets = copy.cells.iter_mut().flat_map(Cells::values_mut).filter(|text| is_sealed(text));
            secrets.for_each(String::clear);
            copy
        };
        self == other || (self.topic == Topic::Key && unsealed(self) == unsealed(other))
    }
}

/// What one edit does to one thing. `None` is no record, which leaves the files' word.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Change {
    pub topic: Topic,
    pub name: String,
    pub before: Option<Record>,
    pub after: Option<Record>,
}

/// How a record stands to this gateway's own row, whose digest may differ from its `base` because the files drift.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Footing {
    /// It was there before this process, so only the file's age can tell which came later.
    Unknown,
    /// It has just been made, so it is later than any row.
    New,
    /// It has been in force over this row.
    On(Option<u64>),
}

/// What a load made of a record.
#[derive(Clone, Copy, Debug)]
pub struct Finding {
    pub row: Option<u64>,
    pub applies: bool,
}

#[derive(Debug)]
pub struct Held {
    pub record: Record,
    pub label: String,
    pub footing: Footing,
    /// From the latest load, and `None` until that has come to it.
    pub finding: Cell<Option<Finding>>,
}

impl Held {
    pub fn new(record: Record, footing: Footing) -> Self {
        Self { label: record.topic.label(&record.name), record, footing, finding: Cell::new(None) }
    }

    /// Whether the file's row has changed since, and so wins.
    pub fn has_lapsed(&self) -> bool {
        self.finding.get().is_some_and(|finding| !finding.applies)
    }
}

/// By their subjects.
pub type Records = Map<Fingerprint, Held>;
