//! The audit trail: who changed what, why and when.

use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::ANONYMISED;
use super::archive::{self, Archive, hour_of};
use crate::base::background::is_abandoned;
use crate::base::{clip, dates, files};

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct AuditEntry {
    #[schema(value_type = String, format = DateTime)]
    pub time: Timestamp,
    pub admin: String,
    pub action: String,
    pub target: String,
    pub reason: String,
}

impl AuditEntry {
    pub fn new(now: u64, admin: &str, action: &str, target: &str, reason: &str) -> Self {
        let [admin, action, target, reason] = [admin, action, target, reason].map(|text| clip(text, 1024).to_owned());
        Self { time: dates::timestamp(now), admin, action, target, reason }
    }

    /// A reason is free text and may name anyone, so it goes too. Who acted, how and when all stay.
    pub(super) fn anonymous(self) -> Self {
        Self { target: ANONYMISED.to_owned(), reason: ANONYMISED.to_owned(), ..self }
    }
}

pub struct Audit(Option<Archive>);

impl Audit {
    pub fn new(state_dir: Option<&Path>) -> Self {
        Self(state_dir.map(|folder| Archive::new(folder, "audit")))
    }

    /// Returns once the entries are on disk. They go to the log as well, which is all there is if the disk fails.
    pub fn record(&self, entries: &[AuditEntry]) {
        for AuditEntry { admin, action, target, reason, .. } in entries {
            tracing::info!(admin, action, subject = target, reason, "audit");
        }
        if let Some((archive, first)) = self.0.as_ref().zip(entries.first())
            && let Err(error) = append(&archive.path(hour_of(dates::millis(first.time))), entries)
        {
            tracing::error!("the audit entry was not saved: {error}");
        }
    }

    /// Newest first.
    pub fn latest(&self, most: usize, wanted: impl Fn(&AuditEntry) -> bool) -> io::Result<Vec<AuditEntry>> {
        let Some(archive) = &self.0 else { return Ok(Vec::new()) };
        let (mut hours, mut entries) = (archive.hours(), Vec::new());
        while let Some(hour) = hours.pop().filter(|_| entries.len() < most && !is_abandoned()) {
            entries.extend(archive::read_lines::<AuditEntry>(&archive.path(hour))?.into_iter().rev().filter(&wanted));
        }
        entries.truncate(most);
        Ok(entries)
    }

    /// The entries from the hour of `time` on, as far as they can be read.
    pub fn since(&self, time: u64, wanted: impl Fn(&AuditEntry) -> bool) -> Vec<AuditEntry> {
        let Some(archive) = &self.0 else { return Vec::new() };
        let hours = archive.hours().into_iter().filter(|hour| *hour >= hour_of(time));
        hours.flat_map(|hour| archive::read_lines(&archive.path(hour)).unwrap_or_default()).filter(wanted).collect()
    }

    pub(super) fn archive(&self) -> Option<&Archive> {
        self.0.as_ref()
    }

    pub(super) fn anonymise_before(&self, cutoff: u64) -> io::Result<()> {
        let anonymise = |entries: Vec<AuditEntry>| entries.into_iter().map(AuditEntry::anonymous).collect();
        self.0.as_ref().map_or(Ok(()), |archive| archive.anonymise_before(cutoff, anonymise))
    }
}

fn append(path: &Path, entries: &[AuditEntry]) -> io::Result<()> {
    let mut file = files::open_to_append(path)?;
    file.lock()?;
    let mut last = [b'\n'];
    if let Some(end) = file.metadata()?.len().checked_sub(1) {
        file.read_exact_at(&mut last, end)?;
    }
    // A line that a crash cut short must not swallow the next one.
    let start: &[u8] = if last == [b'\n'] { b"" } else { b"\n" };
    file.write_all(&[start, &archive::to_lines(entries)].concat())?;
    file.sync_data()
}
