//! The last changes to the fleet's records, under the same numbers on every gateway.

use serde::{Deserialize, Serialize};

use super::register::Register;
use crate::base::invalid::Parsed;
use crate::base::masking::{HIDDEN, mask};
use crate::config::records::{Change, Record};
use crate::store::{Kind, Word};

const KEPT: u64 = 10;
/// That of a fleet with no records yet.
const FIRST: u64 = 1;

#[derive(Clone, Serialize, Deserialize)]
pub struct Version {
    pub version: u64,
    pub time: u64,
    pub by: String,
    pub action: String,
    pub changes: Vec<Change>,
}

impl Version {
    /// Each takes the place of the oldest.
    pub fn word(&self, register: &Register) -> Parsed<Word> {
        register.word(Kind::Version, &format!("version {}", self.version % KEPT), Some(self))
    }

    /// For each thing that it changed, a label and a diff without secrets.
    pub fn diffs(&self) -> Vec<(String, String)> {
        let diff = |Change { topic, name, before, after }: &Change| {
            let (old, new) = (shown(before.as_ref()), shown(after.as_ref()));
            (topic.label(name), similar::TextDiff::from_lines(&old, &new).unified_diff().to_string())
        };
        self.changes.iter().map(diff).collect()
    }
}

/// Oldest first, and never empty.
pub fn versions(register: &Register) -> Vec<Version> {
    let mut versions: Vec<Version> = register.all(Kind::Version);
    versions.sort_by_key(|one| one.version);
    if versions.len() < KEPT as usize && versions.first().is_none_or(|oldest| oldest.version == FIRST + 1) {
        let time = versions.first().map_or(register.clock.now(), |oldest| oldest.time);
        versions.insert(
            0,
            Version { version: FIRST, time, by: "(file)".to_owned(), action: "start".to_owned(), changes: Vec::new() },
        );
    }
    versions
}

pub fn current(register: &Register) -> u64 {
    versions(register).last().map_or(FIRST, |latest| latest.version)
}

fn shown(record: Option<&Record>) -> String {
    let line = |(name, text): (&String, &String)| match &**name {
        "api_key" | "signing_secret" => format!("{name} = {HIDDEN}\n"),
        _ => format!("{name} = {}\n", mask(text)),
    };
    match record.map(|record| &record.cells) {
        None => "(as in the files)\n".to_owned(),
        Some(None) => "(removed)\n".to_owned(),
        Some(Some(cells)) => cells.iter().map(line).collect(),
    }
}
