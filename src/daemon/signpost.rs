//! Shows commands the way to this gateway's state folder.

use std::path::Path;
use std::time::Duration;

use tokio::task::JoinSet;

use crate::config::{Setup, read, state_note};

pub fn put_up(setup: &Setup, state_dir: &Path, tasks: &mut JoinSet<()>) {
    let mut without_flag = setup.clone();
    without_flag.overrides.settings.retain(|(name, _)| *name != "state_dir");
    let (Some(settings), Ok((named, _))) = (setup.file.clone(), read::locate_state(&without_flag)) else { return };
    if state_note::leave(&settings, state_dir, &named).is_ok() {
        return;
    }
    tracing::info!("commands need --state-dir {}, unless state_dir is set to that", state_dir.display());
    let first_try = state_note::hold_beacon(&settings);
    tasks.spawn(async move {
        let mut beacon = first_try;
        // A predecessor holds it until it has drained.
        while beacon.is_err() {
            tokio::time::sleep(Duration::from_millis(200)).await;
            beacon = state_note::hold_beacon(&settings);
        }
        std::future::pending::<()>().await;
    });
}
