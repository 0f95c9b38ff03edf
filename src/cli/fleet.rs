//! `gateway fleet`, and how other commands reach the fleet.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use tokio::sync::oneshot;

use super::arguments::Files;
use crate::admin::auth::Accounts;
use crate::base::clock::Clock;
use crate::config::change::{self, Live};
use crate::config::read;
use crate::daemon::{Bell, control_runtime};
use crate::fleet::{Figures, Keeper, Register, Standing};
use crate::observe::Observer;
use crate::store::{Ledger, Store};

/// A command's own way into the fleet, whether or not a gateway is running.
pub struct Visit {
    pub register: Arc<Register>,
    /// Whether Redis answered. If not, this has the state folder's copy.
    pub is_synced: bool,
    state_dir: PathBuf,
    /// The runtime's thread ends with it.
    _running: oneshot::Sender<()>,
}

impl Visit {
    /// `None` without a `[fleet]` table.
    pub fn begin(files: &Files) -> anyhow::Result<Option<Self>> {
        let boot = read::locate_boot(&files.setup()).filter(|boot| boot.fleet.is_some());
        let Some((state_dir, boot)) = boot.and_then(|boot| Some((boot.state_dir.clone()?, boot))) else {
            return Ok(None);
        };
        let (runtime, clock, ledger) = (control_runtime()?, Clock::system(), Arc::<Ledger>::default());
        ledger.attach(&state_dir, clock.now());
        let register = Arc::new(runtime.block_on(async {
            let counters = Arc::new(Store::new(&boot.store, &clock).counters().await);
            Register::new(ledger, counters, boot.vault.clone(), clock)
        }));
        let (running, ended) = oneshot::channel::<()>();
        std::thread::spawn(move || runtime.block_on(ended));
        let is_synced = register.sync().is_ok();
        if let standing @ Standing::Stranger = register.standing() {
            bail!("{}", standing.problem().unwrap_or_default());
        }
        if is_synced {
            Accounts::new(&state_dir, boot.vault).in_fleet(Some(Arc::clone(&register))).bring_along()?;
        } else {
            tracing::warn!("Redis does not answer, so this goes by the state folder's copy of the fleet's records");
        }
        Ok(Some(Self { register, is_synced, state_dir, _running: running }))
    }

    /// The files with the records above them, and what edits those.
    pub fn configuration(&self, files: &Files) -> anyhow::Result<(Arc<Live>, Keeper)> {
        let config = Arc::new(Live::load(files.setup(), Clock::system())?);
        let keeper = Keeper::new(Arc::clone(&self.register), Arc::clone(&config));
        keeper.follow(self.is_synced);
        Ok((config, keeper))
    }

    /// Returns once a gateway that runs here knows of the change, or else once the fleet has the audit entry.
    pub fn announce(&self, files: &Files) {
        if self.register.sync().is_err() {
            tracing::warn!("other gateways will hear of this once this one runs and reaches Redis");
        }
        if !Bell::ring(&self.state_dir).unwrap_or(false)
            && self.register.is_member()
            && let Ok(config) = Live::load(files.setup(), Clock::system())
        {
            let observer = Arc::new(Observer::new(Some(&self.state_dir)).0);
            // A gateway that runs here later makes up for a failure.
            let _ = Figures::new(Arc::clone(&self.register), Arc::new(config), observer).post_audit();
        }
    }
}

pub fn export(files: &Files, folder: &Path, out: &mut impl Write) -> anyhow::Result<()> {
    let visit = Visit::begin(files)?.with_context(|| format!("{} has no [fleet] table", files.config.display()))?;
    if let Some(problem) = visit.register.standing().problem() {
        bail!("{problem}");
    }
    let (config, _) = visit.configuration(files)?;
    if let Some(error) = config.stats().errors.first() {
        bail!("a record does not fit these files: {error}");
    }
    let revoked = visit.register.ledger.look(|set| Some(set.revoked_keys().collect::<Vec<_>>())).unwrap_or_default();
    let written = change::export(&files.setup(), &config.records_in_force(), &revoked, folder);
    for path in written.map_err(|error| anyhow!("{error}"))? {
        writeln!(out, "wrote {}", path.display())?;
    }
    Ok(())
}
