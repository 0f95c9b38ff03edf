//! The records that are kept by the hour, as a fleet's gateways pass them to each other.

use std::io;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::archive::hour_of;
use super::{Alert, AuditEntry, Observer, UsageRow, usage};
use crate::base::dates;

pub trait Hourly: Clone + Serialize + DeserializeOwned {
    /// It is part of the names in Redis.
    const NAME: &str;

    /// The hours of which this gateway has any.
    fn hours(observer: &Observer) -> Vec<u64>;

    fn of_hour(observer: &Observer, hour: u64) -> io::Result<Vec<Self>>;

    /// Cheap to have, and different whenever the hour's records are. It is 0 if there are none.
    fn stamp(observer: &Observer, hour: u64) -> u64;

    /// What stays of them after the retention period.
    fn anonymised(records: Vec<Self>) -> Vec<Self>;
}

impl Hourly for UsageRow {
    const NAME: &str = "usage";

    fn hours(observer: &Observer) -> Vec<u64> {
        observer.records.lock().usage.hours()
    }

    fn of_hour(observer: &Observer, hour: u64) -> io::Result<Vec<Self>> {
        observer.records.lock().usage.of_hour(hour)
    }

    fn stamp(observer: &Observer, hour: u64) -> u64 {
        observer.records.lock().usage.stamp(hour)
    }

    fn anonymised(rows: Vec<Self>) -> Vec<Self> {
        usage::anonymised(rows)
    }
}

impl Hourly for AuditEntry {
    const NAME: &str = "audit";

    fn hours(observer: &Observer) -> Vec<u64> {
        observer.audit.archive().map(|archive| archive.hours()).unwrap_or_default()
    }

    fn of_hour(observer: &Observer, hour: u64) -> io::Result<Vec<Self>> {
        observer.audit.archive().map_or(Ok(Vec::new()), |archive| super::archive::read_lines(&archive.path(hour)))
    }

    fn stamp(observer: &Observer, hour: u64) -> u64 {
        observer.audit.archive().map_or(0, |archive| archive.size(hour))
    }

    fn anonymised(entries: Vec<Self>) -> Vec<Self> {
        entries.into_iter().map(Self::anonymous).collect()
    }
}

impl Hourly for Alert {
    const NAME: &str = "alerts";

    fn hours(observer: &Observer) -> Vec<u64> {
        let mut hours: Vec<u64> = observer.records.lock().alerts.newest_first().map(Self::hour).collect();
        hours.dedup();
        hours
    }

    fn of_hour(observer: &Observer, hour: u64) -> io::Result<Vec<Self>> {
        Ok(observer.records.lock().alerts.newest_first().rev().filter(|alert| alert.hour() == hour).cloned().collect())
    }

    fn stamp(observer: &Observer, hour: u64) -> u64 {
        let records = observer.records.lock();
        let times =
            records.alerts.newest_first().filter(|alert| alert.hour() == hour).map(|alert| dates::millis(alert.time));
        times.fold(0, u64::wrapping_add)
    }

    fn anonymised(mut alerts: Vec<Self>) -> Vec<Self> {
        alerts.iter_mut().for_each(Self::anonymise);
        alerts
    }
}

impl Alert {
    fn hour(&self) -> u64 {
        hour_of(dates::millis(self.time))
    }
}
