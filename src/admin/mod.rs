//! The admin listener: its API and the dashboard. Every rule that it applies lives elsewhere.

pub mod auth;
mod cookies;
mod dashboard;
mod error;
mod extract;
mod guard;
mod openapi;
mod receive;
pub mod revocations;
mod route;
mod routes;
mod server;

use std::sync::Arc;

pub use server::serve;
use tokio::sync::Semaphore;

use self::auth::{Accounts, Logins, Principal, Sessions};
use self::error::{ApiError, ApiResult, Reply};
use crate::base::background;
use crate::config::change::{Edited, Editor, Live, ReloadStats};
use crate::config::settings::AdminSettings;
use crate::fleet::Fleet;
use crate::observe::{AuditEntry, Records};
use crate::pipeline::Pipeline;
use crate::proxy::Proxy;
use crate::store::Ledger;

pub struct Admin {
    proxy: Arc<Proxy>,
    pipeline: Pipeline,
    settings: AdminSettings,
    accounts: Accounts,
    logins: Logins,
    sessions: Sessions,
    started: u64,
    large_bodies: Semaphore,
    /// Shared out by [`Weight`].
    long_reads: Arc<Semaphore>,
}

type App = Arc<Admin>;

/// How much of the memory for long reads one takes. Only one validation runs at a time, beside one search.
#[derive(Clone, Copy)]
enum Weight {
    Search = 1,
    Validation = 3,
}

const LONG_READS_WEIGHT: usize = 4;

impl Admin {
    pub fn new(proxy: Arc<Proxy>, pipeline: Pipeline, settings: AdminSettings, accounts: Accounts) -> Arc<Self> {
        let started = proxy.shared.clock.now();
        let register = proxy.fleet.get().map(|fleet| Arc::clone(&fleet.register));
        let (accounts, sessions) = (accounts.in_fleet(register.clone()), Sessions::new(register));
        Arc::new(Self {
            proxy,
            pipeline,
            settings,
            accounts,
            logins: Logins::default(),
            sessions,
            started,
            large_bodies: Semaphore::new(receive::LARGE_BODIES_AT_ONCE),
            long_reads: Arc::new(Semaphore::new(LONG_READS_WEIGHT)),
        })
    }

    /// The secret of the one-time set-up link, if there is no user yet.
    pub fn open_setup(&self) -> Option<String> {
        self.logins.open_setup(&self.accounts)
    }

    fn config(&self) -> &Live {
        &self.proxy.config
    }

    fn fleet(&self) -> Option<&Fleet> {
        self.proxy.fleet.get()
    }

    /// Behind a load balancer, a call must see what the one before it did on another gateway.
    fn catch_up(&self) {
        if let Some(fleet) = self.fleet() {
            fleet.register.catch_up();
            if fleet.keeper.is_behind() {
                fleet.keeper.follow(false);
            }
        }
    }

    fn ledger(&self) -> &Ledger {
        &self.proxy.shared.ledger
    }

    /// With the warnings that depend on the ledger or on traffic, which can change while the files do not.
    fn reload_stats(&self) -> ReloadStats {
        let mut stats = self.config().stats();
        stats.warnings.extend(revocations::revoked_rows(&self.config().snapshot(), self.ledger()));
        stats.warnings.extend(self.config().peek().lacks());
        stats
    }

    fn now(&self) -> u64 {
        self.proxy.shared.clock.now()
    }

    fn records(&self) -> parking_lot::MutexGuard<'_, Records> {
        self.proxy.observer.gather(&self.config().snapshot().settings, self.now())
    }

    /// Runs work that waits for the disk or takes long, away from the runtime.
    async fn blocking<T: Send + 'static>(
        self: &App,
        work: impl FnOnce(&Self) -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<T> {
        let app = Arc::clone(self);
        tokio::task::spawn_blocking(move || work(&app)).await.map_err(ApiError::internal)?
    }

    /// The same for work that changes nothing. It waits for its turn, and stops when the client leaves.
    async fn long_read<T: Send + 'static>(
        self: &App,
        weight: Weight,
        work: impl FnOnce(&Self) -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<T> {
        let turn = Arc::clone(&self.long_reads).acquire_many_owned(weight as u32).await.map_err(ApiError::internal)?;
        let waiting = Arc::new(());
        let asker = Arc::downgrade(&waiting);
        self.blocking(move |app| {
            let _turn = turn;
            background::on_behalf_of(asker, || work(app))
        })
        .await
    }

    fn audit(&self, who: &Principal, action: &str, target: &str) {
        self.proxy.observer.audit.record(&[AuditEntry::new(self.now(), &who.name, action, target, &who.reason)]);
    }

    /// Changes the operator's files, or in a fleet its records.
    fn change<T>(&self, by: &str, action: &str, edit: impl Fn(&mut dyn Editor) -> Edited<T>) -> Edited<T> {
        match self.fleet() {
            Some(fleet) => fleet.keeper.edit(by, action, |proposal| edit(proposal)),
            None => self.config().edit(by, action, |draft| edit(draft)),
        }
    }

    /// Makes a change, and audits it.
    async fn edit<T: Send + 'static>(
        self: &App,
        who: Principal,
        (action, target): (&'static str, String),
        edit: impl Fn(&mut dyn Editor) -> Edited<T> + Send + 'static,
    ) -> ApiResult<T> {
        self.blocking(move |app| {
            Ok(app.change(&who.name, action, edit).inspect(|_| app.audit(&who, action, &target))?)
        })
        .await
    }
}
