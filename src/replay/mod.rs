//! Runs access logs through the pipeline, on the logs' own clock and with counters of its own.

mod demand;
mod entry;
mod findings;
mod input;
mod trial;

use std::io;

pub use findings::Findings;
pub use input::Log;

use self::findings::Tally;
use self::input::InOrder;
use self::trial::Trial;
use crate::config::Snapshot;

/// Replays `logs`, merged by time, under `snapshot` and for comparison under `against`.
pub async fn run(snapshot: Snapshot, against: Option<Snapshot>, logs: Vec<Log>) -> io::Result<Findings> {
    let mut entries = InOrder::new(logs)?;
    let is_ours = entries.starts_with_our_format()?;
    let mut trials = vec![Trial::new(snapshot, is_ours).await];
    if let Some(other) = against {
        trials.push(Trial::new(other, is_ours).await);
    }
    let mut tally = Tally::default();
    while let Some(entry) = entries.next()? {
        for (number, trial) in trials.iter_mut().enumerate() {
            trial.decide(&entry, |decision| tally.add(number, &entry, decision)).await;
        }
    }
    Ok(tally.finish(&trials, entries.skipped, entries.late))
}
