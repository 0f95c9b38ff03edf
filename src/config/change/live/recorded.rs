//! A fleet's records in the running configuration.

use std::sync::atomic::Ordering::Release;
use std::time::Instant;

use super::{Live, State};
use crate::base::Map;
use crate::config::change::{EditError, Edited, Proposal};
use crate::config::records::{Change, Finding, Footing, Held, Record, Records, Topic};
use crate::config::{Report, Setup, Snapshot, Sources, read};
use crate::identity::clients::Fingerprint;

/// A record that this gateway's file has overruled.
#[derive(Clone)]
pub struct Lapse {
    pub topic: Topic,
    pub name: String,
    pub since: u64,
    /// Whether this process saw the row change, and did not just infer it from the file's age.
    pub was_seen: bool,
}

#[derive(Default)]
pub(super) struct Recorded {
    /// In a fleet, the files in use. Records go on being applied while those on disk are refused.
    files: Option<Sources>,
    records: Records,
    lapses: Map<Fingerprint, Lapse>,
    /// Whether some record is not in the snapshot because it is invalid here.
    is_behind: bool,
}

impl Recorded {
    pub fn above(files: Option<Sources>) -> Self {
        Self { files, ..Self::default() }
    }

    pub fn try_out(&self, setup: &Setup, sources: &Sources) -> (Option<Snapshot>, Report) {
        read::load_with(setup, sources, &self.records)
    }

    /// For when the latest load has gone live.
    pub fn settle_on(&mut self, sources: &Sources, now: u64) {
        let Some(files) = &mut self.files else { return };
        files.clone_from(sources);
        let earlier = std::mem::take(&mut self.lapses);
        for (subject, held) in &mut self.records {
            match held.finding.get() {
                Some(Finding { row, applies: true }) => held.footing = Footing::On(row),
                Some(_) => {
                    let (Record { topic, name, .. }, was_seen) =
                        (held.record.clone(), held.footing != Footing::Unknown);
                    let lapse = earlier.get(subject).cloned().unwrap_or(Lapse { topic, name, since: now, was_seen });
                    self.lapses.insert(*subject, lapse);
                }
                None => {}
            }
        }
        self.is_behind = false;
    }

    /// Returns what was there.
    fn replace(&mut self, subject: Fingerprint, held: Option<Held>) -> Option<Held> {
        match held {
            Some(held) => self.records.insert(subject, held),
            None => self.records.remove(&subject),
        }
    }
}

impl Live {
    /// Whom changes that come from the fleet are credited to.
    pub const FLEET: &str = "(fleet)";

    /// Puts the fleet's changes in force. `are_new` is false for those that were there before this process.
    pub fn take_records(&self, changes: Vec<(Fingerprint, Option<Record>)>, version: u64, are_new: bool) {
        let (mut state, started) = (self.state.lock(), Instant::now());
        let footing = if are_new { Footing::New } else { Footing::Unknown };
        let (mut subjects, mut only_adds) = (Vec::new(), true);
        for (subject, record) in changes {
            match (state.recorded.records.get_mut(&subject), &record) {
                (None, None) => continue,
                (Some(held), Some(record)) if held.record.is_same_but_for_sealing(record) => {
                    held.record.clone_from(record);
                    continue;
                }
                _ => {}
            }
            state.recorded.lapses.remove(&subject);
            only_adds &= state.recorded.replace(subject, record.map(|record| Held::new(record, footing))).is_none();
            subjects.push(subject);
        }
        self.fleet_version.store(version, Release);
        if subjects.is_empty() || (only_adds && self.add_keys(&mut state, &subjects)) {
            return;
        }
        let files = state.recorded.files.clone().unwrap_or_default();
        let has_refused_files = state.judged != state.accepted;
        match state.recorded.try_out(&self.setup, &files) {
            (Some(snapshot), report) => self.install_records(&mut state, snapshot, &report, started),
            (None, report) => {
                if !are_new {
                    self.do_without_invalid(&mut state, &report, started);
                }
                state.recorded.is_behind = true;
                self.refuse(&report);
            }
        }
        drop(state);
        if has_refused_files {
            // It says again why they are refused, unless these records have made them valid.
            let _ = self.judge(Self::FILE_WATCHER, true);
        }
    }

    /// Validates an edit against the files in use, and changes nothing.
    pub fn propose<T>(&self, edit: impl FnOnce(&mut Proposal<'_>) -> Edited<T>) -> Edited<(T, Vec<Change>)> {
        let (recorded, current) = (&mut self.lock_for_change()?.recorded, self.snapshot());
        let mut proposal = Proposal::new(&current, &recorded.records, self.clock.now());
        let outcome = edit(&mut proposal)?;
        let mut changes = proposal.changes;
        let held = |change: &Change| change.after.clone().map(|record| Held::new(record, Footing::New));
        let added: Option<Vec<Held>> =
            changes.iter().map(|change| held(change).filter(|_| change.before.is_none())).collect();
        let added = added.filter(|_| !recorded.is_behind);
        if added.is_some_and(|added| read::add_keys(&self.setup, &current, &Vec::from_iter(&added)).is_some()) {
            return Ok((outcome, changes));
        }
        let findings: Vec<_> = recorded.records.iter().map(|(subject, held)| (*subject, held.finding.get())).collect();
        let subject = |change: &Change| change.topic.subject(&change.name);
        let displaced: Vec<_> = changes.iter().map(|change| recorded.replace(subject(change), held(change))).collect();
        let (snapshot, report) = recorded.try_out(&self.setup, &recorded.files.clone().unwrap_or_default());
        for (change, displaced) in changes.iter_mut().zip(displaced) {
            let row = recorded.replace(subject(change), displaced).and_then(|tried| tried.finding.get()?.row);
            change.after.iter_mut().for_each(|record| record.base = row);
            // There is no row to take away, so there need be no record.
            change.after.take_if(|record| record.cells.is_none() && row.is_none());
        }
        findings.into_iter().for_each(|(subject, finding)| recorded.records[&subject].finding.set(finding));
        changes.retain(|change| change.before.is_some() || change.after.is_some());
        // A rollback must lead to the file's row, and not to the record that it had overruled.
        for change in changes.iter_mut().filter(|change| change.after.is_some()) {
            change.before.take_if(|_| recorded.lapses.contains_key(&change.topic.subject(&change.name)));
        }
        snapshot.map(|_| (outcome, changes)).ok_or(EditError::Invalid(report))
    }

    pub fn lapses(&self) -> Vec<Lapse> {
        self.state.lock().recorded.lapses.values().cloned().collect()
    }

    /// Oldest first.
    pub fn records_in_force(&self) -> Vec<Record> {
        let Recorded { records, lapses, .. } = &self.state.lock().recorded;
        let in_force = records.iter().filter(|(subject, _)| !lapses.contains_key(subject));
        let mut found: Vec<Record> = in_force.map(|(_, held)| held.record.clone()).collect();
        found.sort_by(|one, other| (one.since, &one.name).cmp(&(other.since, &other.name)));
        found
    }

    /// The short way, whose cost does not grow with the number of keys. `false` if it cannot be taken.
    fn add_keys(&self, state: &mut State, subjects: &[Fingerprint]) -> bool {
        let new: Vec<&Held> = subjects.iter().filter_map(|subject| state.recorded.records.get(subject)).collect();
        let can_add = !state.recorded.is_behind && new.len() <= 256;
        let Some(snapshot) = can_add.then(|| read::add_keys(&self.setup, &self.snapshot(), &new)).flatten() else {
            return false;
        };
        for subject in subjects {
            state.recorded.records.entry(*subject).and_modify(|held| held.footing = Footing::On(None));
        }
        state.retired.push(self.swap(snapshot).0);
        true
    }

    fn install_records(&self, state: &mut State, snapshot: Snapshot, report: &Report, started: Instant) {
        let files = state.recorded.files.clone().unwrap_or_default();
        // The files in use are the same, whatever is on disk.
        let judged = std::mem::replace(&mut state.judged, state.accepted.clone());
        self.install(state, snapshot, report, &files, (Self::FLEET, "records"), started);
        state.judged = judged;
    }

    /// A process that has just started has no last good snapshot with the records, so it makes one of those that fit.
    fn do_without_invalid(&self, state: &mut State, report: &Report, started: Instant) {
        let (mut left_out, mut errors) = (Records::default(), report.errors());
        for is_last_try in [false, false, false, true] {
            // An error in a file's row comes from a tier that a record has changed.
            let is_suspect = |_: &Fingerprint, held: &mut Held| {
                let is_named = errors.iter().any(|error| error.file == held.label);
                is_named || (is_last_try && held.record.topic == Topic::Tier)
            };
            left_out.extend(state.recorded.records.extract_if(is_suspect));
            match state.recorded.try_out(&self.setup, &state.recorded.files.clone().unwrap_or_default()) {
                (Some(snapshot), report) => {
                    self.install_records(state, snapshot, &report, started);
                    break;
                }
                (None, report) => errors = report.errors(),
            }
        }
        state.recorded.records.extend(left_out);
    }
}
