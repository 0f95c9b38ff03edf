//! Runs access logs through the pipeline, on the logs' own clock and with counters of its own.

mod demand;
mod entry;
mod findings;
mod formats;
mod held;
mod input;
mod trial;

use std::io;
use std::sync::mpsc::sync_channel;

use tokio::task::spawn_blocking;

pub use findings::Findings;
pub use formats::KNOWN as KNOWN_FORMATS;
pub use input::Log;

use self::demand::Demand;
use self::findings::Tally;
use self::input::InOrder;
use self::trial::Trial;
use crate::config::Snapshot;

const QUEUED_BATCHES: usize = 8;

/// Replays `logs`, merged by time, under `snapshot` and for comparison under `against`.
pub async fn run(snapshot: Snapshot, against: Option<Snapshot>, logs: Vec<Log>) -> io::Result<Findings> {
    let mut entries = InOrder::new(logs)?;
    let knowledge = entries.knowledge()?;
    let mut trials = vec![Trial::new(snapshot, knowledge).await];
    if let Some(other) = against {
        trials.push(Trial::new(other, knowledge).await);
    }
    // Reading and measuring demand are half of the work, so each has a thread.
    let ((to_decide, batches), (to_measure, asks)) = (sync_channel(QUEUED_BATCHES), sync_channel(QUEUED_BATCHES));
    let reading = spawn_blocking(move || entries.send_all(&to_decide));
    let measuring = spawn_blocking(move || asks.into_iter().flatten().collect::<Demand>());
    let mut tally = Tally::default();
    for batch in batches {
        for entry in &batch {
            for (number, trial) in trials.iter_mut().enumerate() {
                trial.decide(entry, |decision| tally.add(number, entry, decision)).await;
            }
        }
        to_measure.send(std::mem::take(&mut tally.asks)).map_err(|_| io::ErrorKind::BrokenPipe)?;
    }
    drop(to_measure);
    let leftovers = reading.await??;
    Ok(tally.finish(&trials, &measuring.await?, leftovers))
}
