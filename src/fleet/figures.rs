//! The fleet's usage, audit trail and alerts.
//!
//! Each gateway puts up the whole of its own hour, so posting twice counts nothing twice. An hour is there with names until
//! the retention period ends, and without them for much longer.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::register::Register;
use crate::base::Map;
use crate::base::background::is_abandoned;
use crate::base::clock::{DAY, HOUR};
use crate::config::change::Live;
use crate::identity::clients::Fingerprint;
use crate::observe::{Alert, AuditEntry, Hourly, Observer, UsageQuery, UsageRow, hour_of};
use crate::store::Unavailable;

/// For each sheet of an hour, whether it may still have names.
const INDEX: &str = "hours";
const NAMED: &str = "named";
const ANONYMOUS_LIFE: u64 = 400 * DAY;
/// Of each kind in one turn, so that a backlog does not hold up the gateway's other reports.
const HOURS_IN_A_TURN: usize = 24;

pub struct Figures {
    register: Arc<Register>,
    config: Arc<Live>,
    observer: Arc<Observer>,
    posted: Mutex<Posted>,
}

#[derive(Default)]
struct Posted {
    /// Redis has all of this gateway's hours before this one. `None` until it has been asked.
    until: Option<u64>,
    stamps: Map<(&'static str, u64), u64>,
}

/// Whether the other gateways' part could be had.
pub type IsWhole = bool;

impl Figures {
    pub fn new(register: Arc<Register>, config: Arc<Live>, observer: Arc<Observer>) -> Self {
        Self { register, config, observer, posted: Mutex::default() }
    }

    /// Puts up what has changed since the last time.
    pub fn post(&self) -> Result<(), Unavailable> {
        let (posted, sheet) = (&mut *self.posted.lock(), format!("posted:{}", self.register.origin));
        let until = match posted.until {
            Some(until) => until,
            None => {
                let marks = self.register.pinboard(async |board| board.read(&sheet).await)?;
                *posted.until.insert(marks.first().and_then(|(_, hour)| hour.parse().ok()).unwrap_or(0))
            }
        };
        let is_done = [Self::post_hours::<UsageRow>, Self::post_hours::<AuditEntry>, Self::post_hours::<Alert>]
            .into_iter()
            .try_fold(true, |is_done, post| Ok(post(self, until, &mut posted.stamps)? && is_done))?;
        let settled = hour_of(self.register.clock.now()) - HOUR;
        if is_done && until != settled {
            self.register.pinboard(async |board| board.pin(&sheet, "until", &settled.to_string(), 30 * DAY).await)?;
            posted.until = Some(settled);
            posted.stamps.retain(|(_, hour), _| *hour >= settled);
        }
        Ok(())
    }

    /// For a command, which has only its own entry to tell of.
    pub fn post_audit(&self) -> Result<(), Unavailable> {
        self.post_hours::<AuditEntry>(hour_of(self.register.clock.now()), &mut Map::default()).map(drop)
    }

    /// For when Redis may have lost what was put up.
    pub fn forget_posted(&self) {
        *self.posted.lock() = Posted::default();
    }

    /// Takes down the names that are past the retention period. They also expire, but the period may have been shortened.
    pub fn sweep(&self) -> Result<(), Unavailable> {
        let now = self.register.clock.now();
        self.register.pinboard(async |board| {
            for (sheet, state) in board.read(INDEX).await? {
                let hour: u64 = sheet.rsplit(':').next().and_then(|hour| hour.parse().ok()).unwrap_or(0);
                if state == NAMED && self.life_of_names(hour) == 0 {
                    board.remove(&sheet).await?;
                    board.pin(INDEX, &sheet, "anonymous", ANONYMOUS_LIFE).await?;
                } else if hour.saturating_add(ANONYMOUS_LIFE) < now && self.life_of_names(hour) == 0 {
                    board.unpin(INDEX, &sheet).await?;
                }
            }
            Ok(())
        })
    }

    /// Delivers the alerts that no other gateway has raised. Without Redis it cannot know, and delivers them all.
    pub fn deliver_alerts(&self) {
        let held = self.observer.records().alerts.held.replace(Vec::new()).unwrap_or_default();
        for alert in held {
            let topic = serde_json::to_vec(&(alert.kind, alert.sign, &alert.client, &alert.policy)).unwrap_or_default();
            let name = format!("alert:{}", Fingerprint::of(topic));
            let claim = || self.register.pinboard(async |board| board.claim(&name, Alert::QUIET_PERIOD).await);
            if !self.register.is_member() || claim() != Ok(false) {
                self.observer.records().alerts.deliver(alert);
            }
        }
    }

    /// Visits the matching rows of every hour that overlaps the query, oldest first.
    pub fn usage(&self, query: &UsageQuery, mut visit: impl FnMut(u64, UsageRow)) -> io::Result<IsWhole> {
        let (hours, mut is_whole) = self.hours::<UsageRow>();
        for hour in hours.into_iter().filter(|hour| query.overlaps(*hour) && !is_abandoned()) {
            query.select(self.of_hour(hour, &mut is_whole)?).into_iter().for_each(|row| visit(hour, row));
        }
        Ok(is_whole)
    }

    /// Newest first, by `time`.
    pub fn latest<T: Hourly>(
        &self,
        most: usize,
        time: impl Fn(&T) -> jiff::Timestamp,
        wanted: impl Fn(&T) -> bool,
    ) -> io::Result<(Vec<T>, IsWhole)> {
        let ((mut hours, mut is_whole), mut found) = (self.hours::<T>(), Vec::new());
        while let Some(hour) = hours.pop_last().filter(|_| found.len() < most && !is_abandoned()) {
            let mut records = self.of_hour::<T>(hour, &mut is_whole)?;
            records.sort_by_key(&time);
            found.extend(records.into_iter().rev().filter(&wanted));
        }
        found.truncate(most);
        Ok((found, is_whole))
    }

    fn hours<T: Hourly>(&self) -> (BTreeSet<u64>, IsWhole) {
        let index = self.register.pinboard(async |board| board.read(INDEX).await);
        let hour = |(sheet, _): &(String, String)| sheet.strip_prefix(T::NAME)?.strip_prefix(':')?.parse().ok();
        let hours = index.iter().flatten().filter_map(hour).chain(T::hours(&self.observer)).collect();
        (hours, index.is_ok() && self.register.is_member())
    }

    fn of_hour<T: Hourly>(&self, hour: u64, is_whole: &mut IsWhole) -> io::Result<Vec<T>> {
        let mut read = |sheet: String| {
            let parts = if *is_whole { self.register.read_others::<Vec<T>>(&sheet) } else { Err(Unavailable) };
            *is_whole = parts.is_ok();
            parts.unwrap_or_default()
        };
        let mut parts = if self.life_of_names(hour) > 0 { read(format!("{}:{hour}", T::NAME)) } else { Vec::new() };
        if parts.is_empty() {
            parts = read(format!("anonymous:{}:{hour}", T::NAME));
        }
        Ok(T::of_hour(&self.observer, hour)?.into_iter().chain(parts.into_iter().flat_map(|(_, part)| part)).collect())
    }

    /// Says whether it has come to the end of them.
    fn post_hours<T: Hourly>(
        &self,
        since: u64,
        stamps: &mut Map<(&'static str, u64), u64>,
    ) -> Result<bool, Unavailable> {
        let this_hour = hour_of(self.register.clock.now());
        let hours =
            if since >= this_hour - HOUR { vec![this_hour - HOUR, this_hour] } else { T::hours(&self.observer) };
        let stamped = hours
            .into_iter()
            .rev()
            .filter(|hour| *hour >= since.min(this_hour))
            .map(|hour| (hour, T::stamp(&self.observer, hour)));
        let due: Vec<_> =
            stamped.filter(|(hour, stamp)| stamps.get(&(T::NAME, *hour)).unwrap_or(&0) != stamp).collect();
        for (hour, stamp) in due.iter().copied().take(HOURS_IN_A_TURN) {
            // An hour that cannot be read from the disk must not replace what Redis has of it.
            if let Ok(records) = T::of_hour(&self.observer, hour) {
                self.post_hour(hour, records, !stamps.contains_key(&(T::NAME, hour)))?;
            }
            stamps.insert((T::NAME, hour), stamp);
        }
        Ok(due.len() <= HOURS_IN_A_TURN)
    }

    fn post_hour<T: Hourly>(&self, hour: u64, records: Vec<T>, is_first: bool) -> Result<(), Unavailable> {
        let (sheet, life) = (format!("{}:{hour}", T::NAME), self.life_of_names(hour));
        if is_first {
            self.register.pinboard(async |board| board.pin(INDEX, &sheet, NAMED, ANONYMOUS_LIFE.max(life)).await)?;
        }
        if life > 0 {
            self.register.pin(&sheet, &records, life)?;
        }
        self.register.pin(&format!("anonymous:{sheet}"), &T::anonymised(records), ANONYMOUS_LIFE + life).map(drop)
    }

    fn life_of_names(&self, hour: u64) -> u64 {
        hour.saturating_add(HOUR + self.config.peek().settings.retention).saturating_sub(self.register.clock.now())
    }
}
