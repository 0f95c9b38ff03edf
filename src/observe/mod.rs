//! What happened: totals, usage, alerts and the audit trail. Nothing here decides a request.
//!
//! Each worker adds [`Event`]s to a tally of its own, and the [`Observer`] gathers the tallies in the background.

mod access;
mod alerts;
mod archive;
mod audit;
mod bill;
mod capped;
mod event;
mod hourly;
mod learned;
mod metrics;
mod recent;
mod refusals;
mod suspects;
mod tally;
mod totals;
mod usage;
pub mod webhook;

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

pub use access::{AccessLine, AccessLog};
pub use alerts::{Alert, AlertKind};
pub use archive::hour_of;
pub use audit::{Audit, AuditEntry};
pub use bill::Bill;
pub use event::{Event, List, Outcome, Refused, Suspicion};
pub use hourly::Hourly;
pub use metrics::{Metrics, Readings, UpstreamHealth};
use parking_lot::{Mutex, MutexGuard};
pub use recent::Recent;
pub use refusals::Refusal;
pub use tally::{Counts, Recorder};
use tokio::sync::mpsc;
pub use usage::{UsageQuery, UsageRow};

use self::tally::Tally;
use crate::base::background::{give_way, is_abandoned};
use crate::base::clock::{MINUTE, Throttle};
use crate::config::settings::Settings;

/// Takes the place of names and addresses once the retention period is over.
const ANONYMISED: &str = "(anonymised)";
/// Takes the place of names and addresses beyond a cap.
pub const OTHER: &str = "(other)";

/// Units are left out where there are none.
pub fn is_zero(units: &u64) -> bool {
    *units == 0
}

pub struct Observer {
    pub metrics: Metrics,
    pub audit: Audit,
    /// Each worker's tally, and a spare that takes its place while it is read.
    tallies: Mutex<Vec<(Arc<Mutex<Tally>>, Tally)>>,
    records: Mutex<Records>,
    disk_log: Throttle,
}

pub struct Records {
    pub totals: totals::Totals,
    pub recent: recent::Recent,
    pub refusals: refusals::Refusals,
    pub usage: usage::Usage,
    pub learned: learned::Learned,
    pub alerts: alerts::Alerts,
    suspects: suspects::Suspects,
}

impl Observer {
    /// Loads what `state_dir` holds. Alerts for the webhook come out of the receiver.
    pub fn new(state_dir: Option<&Path>) -> (Self, mpsc::Receiver<Alert>) {
        let (alerts, outbox) = alerts::Alerts::load(state_dir);
        let (usage, learned) = (usage::Usage::new(state_dir), learned::Learned::load(state_dir));
        let (totals, recent, refusals, suspects) = Default::default();
        let records = Mutex::new(Records { totals, recent, refusals, usage, learned, alerts, suspects });
        let (tallies, disk_log) = Default::default();
        (Self { metrics: Metrics::new(), audit: Audit::new(state_dir), tallies, records, disk_log }, outbox)
    }

    pub fn recorder(&self) -> Recorder {
        let tally = Arc::new(Mutex::new(Tally::new(&self.metrics)));
        self.tallies.lock().push((Arc::clone(&tally), Tally::new(&self.metrics)));
        Recorder(tally)
    }

    /// The records, with everything up to this moment in them.
    pub fn gather(&self, settings: &Settings, now: u64) -> MutexGuard<'_, Records> {
        let mut records = self.records.lock();
        for (shared, tally) in self.tallies.lock().iter_mut() {
            std::mem::swap(&mut *shared.lock(), tally);
            self.metrics.add(tally);
            records.add(tally, settings, now);
            tally.clear();
        }
        records
    }

    /// The records as they were last gathered.
    pub fn records(&self) -> MutexGuard<'_, Records> {
        self.records.lock()
    }

    /// Visits the matching rows of every hour that overlaps the query, oldest first. The records are free between hours.
    pub fn usage(&self, query: &UsageQuery, mut visit: impl FnMut(u64, UsageRow)) -> std::io::Result<()> {
        for hour in UsageRow::hours(self).into_iter().filter(|hour| query.overlaps(*hour) && !is_abandoned()) {
            query.select(UsageRow::of_hour(self, hour)?).into_iter().for_each(|row| visit(hour, row));
        }
        Ok(())
    }

    pub fn raise(&self, alert: Alert) {
        self.records.lock().alerts.raise(alert);
    }

    /// The periodic work: gathers, anonymises what is old, and saves what is due, or all if `is_last`.
    /// Returns the addresses that have earned a ban.
    pub fn tend(&self, settings: &Settings, now: u64, is_last: bool) -> Vec<IpAddr> {
        let mut records = self.gather(settings, now);
        let cutoff = now.saturating_sub(settings.retention);
        records.recent.forget_before(now);
        records.refusals.forget(now, cutoff);
        let outcomes = [
            records.usage.tend(now, cutoff, is_last),
            records.learned.tend(now, cutoff, is_last),
            records.alerts.tend(now, cutoff),
            self.audit.anonymise_before(cutoff),
        ];
        outcomes.into_iter().for_each(|outcome| self.note_disk(outcome, now));
        records.suspects.take_offenders(now)
    }

    /// A full or read-only disk is logged now and then, and stops nothing.
    pub fn note_disk(&self, outcome: std::io::Result<()>, now: u64) {
        if let Some(error) = outcome.err().filter(|_| self.disk_log.allow(now, MINUTE)) {
            tracing::error!("cannot write to the state folder; traffic is not affected: {error}");
        }
    }
}

impl Records {
    fn add(&mut self, tally: &Tally, settings: &Settings, now: u64) {
        self.totals.add(tally, now);
        let visits: Vec<_> = tally.visits(settings.address.ipv6_prefix).collect();
        give_way();
        self.recent.add(&visits);
        for some in visits.chunks(64) {
            give_way();
            some.iter().for_each(|visit| self.usage.add(visit));
            some.iter().for_each(|visit| self.learned.add(visit));
        }
        for (visit, ground) in &tally.grounds {
            give_way();
            self.refusals.add(&visits[*visit], ground);
        }
        for ((visit, _), (policy, count)) in tally.shadow_hits.iter() {
            self.refusals.add_shadow_hits(policy, &visits[*visit], *count);
        }
        self.suspects.add(tally, &visits, settings, now, &mut self.alerts);
        tally.near_limits.values().for_each(|near| self.alerts.raise_near_limit(near, now));
    }
}
