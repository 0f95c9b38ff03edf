//! Allowed and refused requests by hour, client and endpoint.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use super::archive::{self, Archive, hour_of};
use super::capped::Capped;
use super::tally::Visit;
use super::{ANONYMISED, OTHER};
use crate::base::clock::{SECOND, Throttle};
use crate::base::files;
use crate::policy::Pattern;

/// In one hour. Further pairs of client and endpoint are counted together.
const MAX_ROWS: usize = 20_000;
/// Hours that wait in memory while the disk refuses them.
const MAX_UNSAVED_HOURS: usize = 4;
const SAVE_EVERY: u64 = 15 * SECOND;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct UsageRow {
    pub client: CompactString,
    pub endpoint: CompactString,
    /// Whether the endpoint is a policy's pattern, which says nothing about a person.
    pub pattern: bool,
    pub allowed: u64,
    pub refused: u64,
    #[serde(default, skip_serializing_if = "super::is_zero")]
    pub units: u64,
}

pub struct UsageQuery {
    pub client: Option<String>,
    pub endpoint: Option<Pattern>,
    pub from: u64,
    pub to: u64,
}

#[derive(Default)]
struct Hour {
    rows: Capped<(CompactString, CompactString), (bool, [u64; 3]), MAX_ROWS>,
    /// Changes whenever a row does.
    stamp: u64,
    unsaved: bool,
}

pub struct Usage {
    archive: Option<Archive>,
    open_hours: BTreeMap<u64, Hour>,
    saving: Throttle,
}

impl Hour {
    fn add(&mut self, UsageRow { client, endpoint, pattern, allowed, refused, units }: UsageRow) {
        let row = self.rows.entry_or((client, endpoint), || (OTHER.into(), OTHER.into()));
        let (_, sums) = row.or_insert((pattern, [0; 3]));
        for (sum, more) in sums.iter_mut().zip([allowed, refused, units]) {
            *sum = sum.saturating_add(more);
            self.stamp = self.stamp.wrapping_add(more);
        }
    }

    fn rows(&self) -> impl Iterator<Item = UsageRow> {
        self.rows.iter().map(|((client, endpoint), &(pattern, [allowed, refused, units]))| UsageRow {
            client: client.clone(),
            endpoint: endpoint.clone(),
            pattern,
            allowed,
            refused,
            units,
        })
    }
}

impl FromIterator<UsageRow> for Hour {
    fn from_iter<I: IntoIterator<Item = UsageRow>>(rows: I) -> Self {
        let mut hour = Self::default();
        rows.into_iter().for_each(|row| hour.add(row));
        hour
    }
}

impl Usage {
    pub(super) fn new(state_dir: Option<&Path>) -> Self {
        Self {
            archive: state_dir.map(|folder| Archive::new(folder, "usage")),
            open_hours: BTreeMap::new(),
            saving: Throttle::default(),
        }
    }

    pub(super) fn add(&mut self, visit: &Visit) {
        let Some(archive) = &self.archive else { return };
        let start = hour_of(visit.time);
        let saved = || archive::read_lines(&archive.path(start)).unwrap_or_default().into_iter().collect();
        let hour = self.open_hours.entry(start).or_insert_with(saved);
        let (client, endpoint, counts) = (visit.client.clone(), visit.endpoint.clone(), visit.counts);
        hour.add(UsageRow {
            client,
            endpoint,
            pattern: visit.is_pattern,
            allowed: counts.allowed,
            refused: counts.refused,
            units: counts.units,
        });
        hour.unsaved = true;
    }

    pub(super) fn tend(&mut self, now: u64, cutoff: u64, is_last: bool) -> io::Result<()> {
        let Some(archive) = self.archive.as_ref().filter(|_| self.saving.allow(now, SAVE_EVERY) || is_last) else {
            return Ok(());
        };
        while self.open_hours.len() > MAX_UNSAVED_HOURS {
            self.open_hours.pop_first();
        }
        for (start, hour) in self.open_hours.iter_mut().filter(|(_, hour)| hour.unsaved) {
            files::write(&archive.path(*start), &archive::to_lines(hour.rows()))?;
            hour.unsaved = false;
        }
        self.open_hours.retain(|start, _| *start == hour_of(now));
        archive.anonymise_before(cutoff, anonymised)
    }

    /// Oldest first.
    pub(super) fn hours(&self) -> Vec<u64> {
        let mut hours = self.archive.as_ref().map(Archive::hours).unwrap_or_default();
        hours.extend(self.open_hours.keys());
        hours.sort_unstable();
        hours.dedup();
        hours
    }

    pub(super) fn of_hour(&self, start: u64) -> io::Result<Vec<UsageRow>> {
        match (self.open_hours.get(&start), &self.archive) {
            (Some(hour), _) => Ok(hour.rows().collect()),
            (None, Some(archive)) => archive::read_lines(&archive.path(start)),
            (None, None) => Ok(Vec::new()),
        }
    }

    pub(super) fn stamp(&self, start: u64) -> u64 {
        let saved = || self.archive.as_ref().map_or(0, |archive| archive.size(start));
        self.open_hours.get(&start).map_or_else(saved, |hour| hour.stamp)
    }
}

impl UsageQuery {
    pub fn overlaps(&self, hour: u64) -> bool {
        (hour_of(self.from)..self.to).contains(&hour)
    }

    /// The matching rows of one hour, in order. Those for one client and endpoint are added up.
    pub fn select(&self, mut rows: Vec<UsageRow>) -> Vec<UsageRow> {
        rows.retain(|row| {
            let on_endpoint = |wanted: &Pattern| wanted.text == row.endpoint || wanted.matches(&row.endpoint);
            self.client.as_ref().is_none_or(|client| *client == row.client)
                && self.endpoint.as_ref().is_none_or(on_endpoint)
        });
        rows.sort_by(|a, b| (&a.client, &a.endpoint).cmp(&(&b.client, &b.endpoint)));
        rows.dedup_by(|next, kept| {
            let is_same = (&next.client, &next.endpoint) == (&kept.client, &kept.endpoint);
            if is_same {
                kept.units = kept.units.saturating_add(next.units);
                (kept.allowed, kept.refused) =
                    (kept.allowed.saturating_add(next.allowed), kept.refused.saturating_add(next.refused));
            }
            is_same
        });
        rows
    }
}

pub(super) fn anonymised(rows: Vec<UsageRow>) -> Vec<UsageRow> {
    let anonymous = |row: UsageRow| UsageRow {
        client: ANONYMISED.into(),
        endpoint: if row.pattern { row.endpoint } else { ANONYMISED.into() },
        ..row
    };
    rows.into_iter().map(anonymous).collect::<Hour>().rows().collect()
}
