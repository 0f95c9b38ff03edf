//! Lays a fleet's records over the rows of the files as they are read, and takes the digest of those rows.

use std::cell::Cell as Slot;
use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::Reader;
use crate::config::format::{Cell, Row, Schema};
use crate::config::records::{Finding, Footing, Held, Records, Topic};
use crate::identity::clients::Fingerprint;
use crate::limit::digest;

pub struct Overlay {
    paths: Vec<PathBuf>,
    files_digest: Slot<u64>,
    wording_digest: Slot<u64>,
}

/// What becomes of a file's row.
pub enum Laid<'r> {
    Kept,
    Removed,
    Replaced(Box<Row<'r>>),
}

impl Overlay {
    pub fn new(records: &Records, paths: Vec<PathBuf>) -> Self {
        records.values().for_each(|held| held.finding.set(None));
        Self { paths, files_digest: Slot::new(0), wording_digest: Slot::new(0) }
    }

    /// The snapshot's `recorded`, `files_digest` and `wording_digest`.
    pub fn outcome(&self, records: &Records) -> (HashSet<(Topic, String)>, u64, u64) {
        let applied = records.values().filter(|held| held.record.topic != Topic::Key && !held.has_lapsed());
        let names = applied.map(|held| (held.record.topic, held.record.name.clone())).collect();
        (names, self.files_digest.get(), self.wording_digest.get())
    }

    /// A sum, so that the order of rows does not matter.
    fn count(&self, topic: Option<Topic>, row: u64) {
        let is_wording = matches!(topic, Some(Topic::Contact | Topic::Message));
        let sum = if is_wording { &self.wording_digest } else { &self.files_digest };
        let salt = topic.map_or(u8::MAX, |topic| topic as u8);
        sum.update(|sum| sum.wrapping_add(digest(salt, &row.to_be_bytes())));
    }

    fn judge(&self, held: &Held, row: Option<u64>) -> bool {
        let applies = row == held.record.base
            || match held.footing {
                Footing::New => true,
                Footing::On(known) => row == known,
                Footing::Unknown => self.last_change(held.record.topic) <= held.record.time,
            };
        held.finding.set(Some(Finding { row, applies }));
        applies
    }

    /// By the inode's time, which copying cannot set back.
    fn last_change(&self, topic: Topic) -> u64 {
        let files = topic.files().iter().filter_map(|kind| std::fs::metadata(self.paths.get(*kind as usize)?).ok());
        files.map(|file| (file.ctime() * 1000 + file.ctime_nsec() / 1_000_000) as u64).max().unwrap_or(0)
    }
}

impl<'a> Reader<'a> {
    /// `name` says which thing the row is, and is called only in a fleet.
    pub(super) fn lay<'r>(&self, topic: Topic, row: &Row<'r>, name: impl FnOnce() -> Option<String>) -> Laid<'r>
    where
        'a: 'r,
    {
        let Some((overlay, name)) = self.overlay.get().and_then(|overlay| Some((overlay, name()?))) else {
            return Laid::Kept;
        };
        let digest = self.digest_of(&name, row);
        overlay.count(Some(topic), digest);
        let Some(held) = self.records.and_then(|records| records.get(&topic.subject(&name))) else { return Laid::Kept };
        match held.finding.get() {
            // A second row for the same thing.
            Some(finding) if finding.applies => Laid::Removed,
            None if overlay.judge(held, Some(digest)) => {
                let below = if topic == Topic::Key { &row.cells[..] } else { &[] };
                self.row_of(held, row.line, below).map_or(Laid::Removed, |row| Laid::Replaced(Box::new(row)))
            }
            _ => Laid::Kept,
        }
    }

    /// Shows `visit` the row, or what a record puts in its place.
    pub(super) fn visit_laid(
        &self,
        topic: Topic,
        row: &Row<'_>,
        name: impl FnOnce() -> Option<String>,
        visit: impl FnOnce(&Row<'_>),
    ) {
        match self.lay(topic, row, name) {
            Laid::Kept => visit(row),
            Laid::Replaced(recorded) => visit(&recorded),
            Laid::Removed => {}
        }
    }

    /// For a row that no record can replace.
    pub(super) fn count_row(&self, row: &Row<'_>) {
        if let Some(overlay) = self.overlay.get() {
            overlay.count(None, self.digest_of("", row));
        }
    }

    /// Once all of the files' rows have been laid: those of the records that met none, oldest first.
    pub(super) fn further_rows(&self, topic: Topic) -> impl Iterator<Item = Row<'a>> {
        let mut unmet = Vec::new();
        if let Some(overlay) = self.overlay.get() {
            let is_unmet = |held: &&Held| held.record.topic == topic && held.finding.get().is_none();
            unmet.extend(
                self.records
                    .into_iter()
                    .flat_map(Records::values)
                    .filter(is_unmet)
                    .filter(|held| overlay.judge(held, None)),
            );
        }
        unmet.sort_unstable_by_key(|held| (held.record.since, &held.record.name));
        // A change to a key means nothing to a gateway that lacks the key.
        unmet.retain(|held| topic != Topic::Key || held.record.cells.iter().any(|cells| cells.contains_key("api_key")));
        (1..).zip(unmet).filter_map(|(line, held)| self.row_of(held, line, &[]))
    }

    pub(super) fn row_of<'r>(&self, held: &'r Held, line: usize, below: &[Cell<'r>]) -> Option<Row<'r>>
    where
        'a: 'r,
    {
        let own = held.record.cells.as_ref()?;
        let written = own.iter().filter(|(_, text)| !text.is_empty());
        let cells = written.map(|(name, text)| Cell { name, line, text: text.into(), ..Cell::default() });
        let cells = cells.chain(below.iter().filter(|cell| !own.contains_key(cell.name)).cloned()).collect();
        let schema = Schema::of(held.record.topic.files()[0]);
        Some(Row::new(&held.label, line, "", cells, self.report).holding(schema.secrets(false)))
    }

    /// The id of the key in a row of the clients file.
    pub(super) fn key_id(&self, row: &Row<'_>) -> Option<String> {
        Some(Fingerprint::of(self.reveal(row.text("api_key")?).ok()?).to_string())
    }

    /// The same for rows that say the same, in any file and with any sealing. It is stored in records.
    fn digest_of(&self, name: &str, row: &Row<'_>) -> u64 {
        let meant = |cell: &Cell<'_>| match cell.name {
            "api_key" | "signing_secret" => {
                Fingerprint::of_key_or_id(&self.reveal(&cell.text).unwrap_or_default()).to_string()
            }
            _ => cell.text.to_string(),
        };
        let said = row.cells.iter().filter(|cell| !cell.text.is_empty() && cell.name != "added_date");
        let mut cells: Vec<String> = said.map(|cell| format!("{}={}", cell.name, meant(cell))).collect();
        cells.sort_unstable();
        digest(b'r', format!("{name}\0{}", cells.join("\0")).as_bytes())
    }
}
