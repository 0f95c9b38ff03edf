//! `client_ips.csv`: the addresses that clients have been seen at. They never identify anyone.

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use compact_str::CompactString;

use super::capped::Capped;
use super::tally::Visit;
use super::{ANONYMISED, OTHER};
use crate::base::background::give_way;
use crate::base::clock::{MINUTE, SECOND, Throttle};
use crate::base::{dates, files, spreadsheet};

/// This header is what marks format 1.
const COLUMNS: [&str; 5] = ["client_name", "ip_address", "first_seen", "last_seen", "seen_count"];
/// Further pairs of client and address are counted together.
const MAX_ROWS: usize = 50_000;

/// Rows that stand for many have no address.
type Key = (CompactString, Option<IpAddr>);

#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    pub first: u64,
    pub last: u64,
    pub count: u64,
}

#[derive(Default)]
pub struct Learned {
    file: Option<PathBuf>,
    rows: Capped<Key, Sighting, MAX_ROWS>,
    unsaved: bool,
    saving: Throttle,
    ageing: Throttle,
}

impl Learned {
    pub(super) fn load(state_dir: Option<&Path>) -> Self {
        let mut learned = Self { file: state_dir.map(|folder| folder.join("client_ips.csv")), ..Self::default() };
        let bytes = learned.file.as_ref().and_then(|path| files::read(path).ok()?).unwrap_or_default();
        for [client, address, first, last, count] in spreadsheet::read(&bytes).filter_map(|(_, cells)| cells) {
            if let (Ok(first), Ok(last), Ok(count)) = (dates::parse(&first), dates::parse(&last), count.parse()) {
                learned.merge((client.into(), address.parse().ok()), Sighting { first, last, count });
            }
        }
        Self { unsaved: false, ..learned }
    }

    pub(super) fn add(&mut self, visit: &Visit) {
        if visit.seen_at.is_some() && self.file.is_some() {
            let sighting = Sighting { first: visit.time, last: visit.time, count: visit.counts.total() };
            self.merge((visit.client.clone(), visit.seen_at), sighting);
        }
    }

    /// Most recent first.
    pub fn of(&self, client: &str) -> Vec<(IpAddr, Sighting)> {
        let own = self.rows.iter().filter(|((name, _), _)| name == client);
        let mut found: Vec<_> = own.filter_map(|((_, address), sighting)| Some(((*address)?, *sighting))).collect();
        found.sort_by_key(|(address, sighting)| (std::cmp::Reverse(sighting.last), *address));
        found
    }

    pub(super) fn tend(&mut self, now: u64, cutoff: u64, is_last: bool) -> io::Result<()> {
        if self.ageing.allow(cutoff, 10 * MINUTE) {
            let is_old = |(_, address): &Key, sighting: &Sighting| address.is_some() && sighting.last < cutoff;
            let old: Vec<_> = self.rows.iter().filter(|(key, row)| is_old(key, row)).map(|(_, row)| *row).collect();
            self.rows.retain(|key, row| !is_old(key, row));
            old.into_iter().for_each(|sighting| self.merge((ANONYMISED.into(), None), sighting));
        }
        // A long file is written less often, which keeps the cost of writing it about even.
        let period = SECOND + 2 * self.rows.len() as u64;
        let Some(path) = self.file.as_ref().filter(|_| self.unsaved && (is_last || self.saving.allow(now, period)))
        else {
            return Ok(());
        };
        let mut rows: Vec<_> = self.rows.iter().collect();
        rows.sort_unstable_by_key(|(key, _)| *key);
        let cells = rows.into_iter().map(|((client, address), Sighting { first, last, count })| {
            give_way();
            let address = address.map(|address| address.to_string()).unwrap_or_default();
            [client.to_string(), address, dates::format(*first), dates::format(*last), count.to_string()]
        });
        files::write(path, &spreadsheet::write(COLUMNS, cells))?;
        self.unsaved = false;
        Ok(())
    }

    fn merge(&mut self, key: Key, new: Sighting) {
        let overflow = if key.1.is_none() && key.0 == ANONYMISED { ANONYMISED } else { OTHER };
        let row = self.rows.entry_or(key, || (overflow.into(), None)).or_insert(Sighting { count: 0, ..new });
        *row = Sighting {
            first: row.first.min(new.first),
            last: row.last.max(new.last),
            count: row.count.saturating_add(new.count),
        };
        self.unsaved = true;
    }
}
