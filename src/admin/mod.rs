//! The admin listener: its API and the dashboard. Every rule that it applies lives elsewhere.

pub mod auth;
mod dashboard;
mod error;
mod extract;
mod guard;
pub mod revocations;
mod route;
mod routes;
mod server;

use std::sync::Arc;

pub use server::serve;

use self::auth::{Accounts, Logins, Principal};
use self::error::{ApiError, ApiResult};
use crate::config::change::{Draft, EditError, Live, ReloadStats};
use crate::config::settings::AdminSettings;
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
    started: u64,
}

type App = Arc<Admin>;

impl Admin {
    pub fn new(proxy: Arc<Proxy>, pipeline: Pipeline, settings: AdminSettings, accounts: Accounts) -> Arc<Self> {
        let started = proxy.shared.clock.now();
        Arc::new(Self { proxy, pipeline, settings, accounts, logins: Logins::default(), started })
    }

    /// The secret of the one-time set-up link, if there is no user yet.
    pub fn open_setup(&self) -> Option<String> {
        self.logins.open_setup(&self.accounts)
    }

    fn config(&self) -> &Live {
        &self.proxy.config
    }

    fn ledger(&self) -> &Ledger {
        &self.proxy.shared.ledger
    }

    /// With the warnings that depend on the ledger, which can change while the files do not.
    fn reload_stats(&self) -> ReloadStats {
        let mut stats = self.config().stats();
        stats.warnings.extend(revocations::revoked_rows(&self.config().snapshot(), self.ledger()));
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

    fn audit(&self, who: &Principal, action: &str, target: &str) {
        self.proxy.observer.audit.record(&[AuditEntry::new(self.now(), &who.name, action, target, &who.reason)]);
    }

    /// Edits the operator's files, and audits it.
    async fn edit<T: Send + 'static>(
        self: &App,
        who: Principal,
        (action, target): (&'static str, String),
        edit: impl Fn(&mut Draft<'_>) -> Result<T, EditError> + Send + 'static,
    ) -> ApiResult<T> {
        self.blocking(move |app| {
            Ok(app.config().edit(&who.name, action, edit).inspect(|_| app.audit(&who, action, &target))?)
        })
        .await
    }
}
