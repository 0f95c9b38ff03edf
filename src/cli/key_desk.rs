//! Where `gateway keys` makes its changes, which is the files or the fleet, and whom it tells of them.

use std::sync::Arc;

use anyhow::anyhow;

use super::arguments::Files;
use super::fleet::Visit;
use super::{audit, author, state_dir};
use crate::admin::revocations::{self, Edit};
use crate::base::clock::Clock;
use crate::config::Snapshot;
use crate::config::change::{self, EditError, Edited};
use crate::daemon::{Bell, control_runtime};
use crate::fleet::Keeper;
use crate::store::{Ledger, Store};

pub struct Desk<'a> {
    files: &'a Files,
    pub snapshot: Arc<Snapshot>,
    /// Outside a fleet it is empty until [`Self::with_ledger`].
    pub ledger: Arc<Ledger>,
    fleet: Option<(Visit, Keeper)>,
    has_ledger: bool,
}

impl<'a> Desk<'a> {
    pub fn open(files: &'a Files) -> anyhow::Result<Self> {
        let Some(visit) = Visit::begin(files)? else {
            return Ok(Self {
                files,
                snapshot: Arc::new(files.load()?),
                ledger: Arc::default(),
                fleet: None,
                has_ledger: false,
            });
        };
        let ((config, keeper), ledger) = (visit.configuration(files)?, Arc::clone(&visit.register.ledger));
        Ok(Self { files, snapshot: config.snapshot(), ledger, fleet: Some((visit, keeper)), has_ledger: true })
    }

    /// With a ledger that is up to date and saves what is decided.
    pub fn with_ledger(mut self) -> anyhow::Result<Self> {
        if !std::mem::replace(&mut self.has_ledger, true) {
            self.ledger.attach(state_dir(&self.snapshot), Clock::system().now());
            if self.snapshot.boot.store.redis.is_some() {
                self.announce();
                self.snapshot = Arc::new(self.files.load()?);
            }
        }
        Ok(self)
    }

    pub fn is_fleet(&self) -> bool {
        self.fleet.is_some()
    }

    pub fn change(&self, action: &str, edit: Edit<'_>) -> Edited {
        match &self.fleet {
            Some((_, keeper)) => keeper.edit(&author(), action, |proposal| edit(proposal)),
            None => change::apply(&self.files.setup(), &self.snapshot, |draft| edit(draft), |_, _, _| {}).map(drop),
        }
    }

    /// Audits a change, and returns once a running gateway knows of it.
    pub fn record(&self, action: &str, target: &str) {
        audit(state_dir(&self.snapshot), action, target);
        self.announce();
    }

    /// Tells the running gateway, or if there is none to pass the word on, Redis.
    fn announce(&self) {
        if let Some((visit, _)) = &self.fleet {
            return visit.announce(self.files);
        }
        if ring(&self.snapshot) || !self.has_ledger || self.snapshot.boot.store.redis.is_none() {
            return;
        }
        if let Err(error) = self.exchange() {
            tracing::warn!("other gateways will hear of this once this one runs and reaches Redis: {error:#}");
        }
    }

    fn exchange(&self) -> anyhow::Result<()> {
        let clock = Clock::system();
        let store = Store::new(&self.snapshot.boot.store, &clock);
        control_runtime()?.block_on(async { self.ledger.exchange(&store.counters().await, clock.now()).await })?;
        let restored = self.ledger.take_restored();
        revocations::reactivate(&restored, &self.snapshot, |edit| self.change("key.restore", edit)).map_err(told)
    }
}

/// Returns once a running gateway has caught up, and says whether one has.
pub fn ring(snapshot: &Snapshot) -> bool {
    Bell::ring(state_dir(snapshot)).unwrap_or_else(|error| {
        tracing::warn!("a running gateway may take a second to notice, because it could not be asked: {error}");
        false
    })
}

/// An [`EditError`] holds a report, which cannot be shared between threads.
pub fn told(error: EditError) -> anyhow::Error {
    anyhow!("{error}")
}
