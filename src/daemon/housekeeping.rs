//! The background work of a running gateway: reloads, records, bans, and alerts about its own health.

use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;
use tokio::task::{JoinSet, spawn_blocking};

use super::bell::Bell;
use super::fleet::Follower;
use super::withdrawals;

use crate::base::background::Repeating;
use crate::base::tls::Reloading;
use crate::base::values;
use crate::config::Snapshot;
use crate::config::change::{Live, Reload, Watcher};
use crate::identity::blocks::{Block, BlockKind};
use crate::identity::{address, networks};
use crate::observe::{Alert, AlertKind, AuditEntry};
use crate::pipeline::Pipeline;
use crate::proxy::Proxy;
use crate::store::Counters;

const TEND_EVERY: Duration = Duration::from_secs(1);
const MAX_BANS_AT_ONCE: usize = 100;
const EXCHANGE_EVERY: Duration = Duration::from_millis(200);

pub struct Housekeeping {
    proxy: Arc<Proxy>,
    watcher: Watcher,
    tending: Repeating,
    bell: Option<Bell>,
}

impl Housekeeping {
    /// Loads what the state folder holds before it returns.
    pub fn start(
        proxy: &Arc<Proxy>,
        state_dir: Option<&Path>,
        admin_tls: Option<Arc<Reloading<ServerConfig>>>,
    ) -> io::Result<Self> {
        let now = proxy.shared.clock.now();
        // Before the ledger is read, so that a command's change is either read now or announced later.
        let bell = state_dir.and_then(|folder| answer_commands(proxy, folder));
        if let Some(folder) = state_dir {
            proxy.shared.ledger.attach(folder, now);
        }
        withdrawals::follow_start(proxy, now);
        let listening = Arc::downgrade(proxy);
        proxy
            .config
            .begin(state_dir, move |reload| listening.upgrade().iter().for_each(|proxy| follow_reload(proxy, reload)));

        let (tending, mut overflows) = (Arc::clone(proxy), 0);
        let tend = move |is_last| {
            let (snapshot, now) = (tending.config.snapshot(), tending.shared.clock.now());
            watch_store(&tending, &mut overflows, now);
            snapshot.new_lacks().iter().for_each(|lack| tracing::warn!("{lack}"));
            ban(&tending, &snapshot, tending.observer.tend(&snapshot.settings, now, is_last), now);
            tending.shared.ledger.tend(now);
            tending.refresh();
            admin_tls.iter().for_each(|tls| tls.refresh());
        };
        let tending = Repeating::start("records", TEND_EVERY, tend)?;
        Ok(Self { proxy: Arc::clone(proxy), watcher: Watcher::start(Arc::clone(&proxy.config))?, tending, bell })
    }

    /// After this, nothing in this process writes to the state folder.
    pub fn finish(self) {
        drop(self.bell);
        drop(self.tending);
        self.proxy.config.end();
        drop(self.watcher);
        self.proxy.shared.ledger.detach();
    }
}

/// Returns once what the fleet has decided is in force, and goes on exchanging decisions with it.
pub async fn join_fleet(
    proxy: &Arc<Proxy>,
    pipeline: &Pipeline,
    follower: Option<Arc<Follower>>,
    tasks: &mut JoinSet<()>,
) {
    if proxy.config.boot.store.redis.is_some() {
        let (proxy, counters) = (Arc::clone(proxy), Arc::clone(&pipeline.counters));
        exchange(&proxy, &counters, follower.as_ref()).await;
        tasks.spawn(async move {
            loop {
                proxy.shared.ledger.next_decision(EXCHANGE_EVERY).await;
                exchange(&proxy, &counters, follower.as_ref()).await;
            }
        });
    }
    withdrawals::log_revoked_rows(proxy);
}

async fn exchange(proxy: &Arc<Proxy>, counters: &Counters, follower: Option<&Arc<Follower>>) {
    // An outage is reported with the store's health, and the next exchange makes up for this one.
    let is_synced = proxy.shared.ledger.exchange(counters, proxy.shared.clock.now()).await.is_ok();
    if let Some(follower) = follower {
        follower.follow(is_synced).await;
    }
    let restored = proxy.shared.ledger.take_restored();
    if !restored.is_empty() {
        let proxy = Arc::clone(proxy);
        let _ = spawn_blocking(move || withdrawals::follow_restorations(&proxy, &restored)).await;
    }
}

fn answer_commands(proxy: &Arc<Proxy>, state_dir: &Path) -> Option<Bell> {
    let proxy = Arc::clone(proxy);
    let catch_up = move || {
        proxy.shared.ledger.tend(proxy.shared.clock.now());
        proxy.config.refresh();
        proxy.fleet.get().into_iter().for_each(|fleet| fleet.keeper.follow(false));
    };
    let complain = |error| tracing::warn!("the changes of `gateway keys` will take a second to be noticed: {error}");
    Bell::answer(state_dir, catch_up).map_err(complain).ok()
}

fn follow_reload(proxy: &Proxy, reload: &Reload<'_>) {
    proxy.refresh();
    let now = proxy.shared.clock.now();
    match *reload {
        Reload::Refused(errors) => {
            let place = errors.first().map(|error| format!(" at {}:{}", error.file, error.line)).unwrap_or_default();
            proxy.observer.raise(Alert::new(
                AlertKind::ReloadFailed,
                now,
                format!("A reload was refused for an error{place}"),
            ));
        }
        Reload::Applied { before, after, by, action, is_new_version } => {
            if is_new_version && by == Live::FILE_WATCHER {
                let version = format!("version {}", proxy.config.stats().current_version);
                proxy.observer.audit.record(&[AuditEntry::new(
                    now,
                    by,
                    "config.reload",
                    &version,
                    "the files changed",
                )]);
            }
            if before.settings.jwks != after.settings.jwks {
                proxy.shared.key_set.ask_for_refresh();
            }
            withdrawals::follow_reload(proxy, before, after, now);
            // A restoration edits the file first, and ends the revocation a moment later.
            if action != "key.restore" {
                withdrawals::log_revoked_rows(proxy);
            }
        }
    }
}

fn watch_store(proxy: &Proxy, overflows: &mut u64, now: u64) {
    let health = proxy.shared.store.health();
    if let Some(error) = health.error {
        proxy.observer.raise(Alert::new(AlertKind::StoreUnavailable, now, format!("Redis is unavailable: {error}")));
    }
    if std::mem::replace(overflows, health.overflows) < health.overflows {
        let text =
            format!("All {} counters (max_keys) are refusing someone, so new ones follow on_failure", health.max_keys);
        proxy.observer.raise(Alert::new(AlertKind::StoreFull, now, text));
    }
}

fn ban(proxy: &Proxy, snapshot: &Snapshot, mut offenders: Vec<IpAddr>, now: u64) {
    let (settings, ledger) = (&snapshot.settings, &proxy.shared.ledger);
    offenders.retain(|offender| {
        let is_spared = settings.address.trusts(*offender) || snapshot.allowlist.listing(*offender, now).is_some();
        let refusal = ledger.look(|set| set.on_address(*offender, now).or(set.ban_on(*offender, now)).map(drop));
        !is_spared && refusal.is_none()
    });
    let Some(rule) = settings.bans.filter(|_| !offenders.is_empty()) else { return };
    let reason = format!("{} offences within {}", rule.after, values::format_duration(rule.within));
    let bans = offenders.into_iter().take(MAX_BANS_AT_ONCE).map(|offender| Block {
        kind: if offender.is_ipv4() || settings.address.ipv6_prefix == 128 { BlockKind::Ip } else { BlockKind::Cidr },
        source: networks::format(address::counted(offender, settings.address.ipv6_prefix)),
        reason: reason.clone(),
        added_at: now,
        expires: Some(now + rule.duration),
        added_by: Block::BAN_RULE.to_owned(),
    });
    let bans: Vec<Block> = bans.collect();
    if ledger.impose(bans.clone(), now).is_ok() {
        let entries: Vec<_> =
            bans.iter().map(|ban| AuditEntry::new(now, Block::BAN_RULE, "block.add", &ban.source, &reason)).collect();
        proxy.observer.audit.record(&entries);
        for Block { source, .. } in bans {
            let text = format!("{source} is banned for {} after {reason}", values::format_duration(rule.duration));
            proxy.observer.raise(Alert::new(AlertKind::Ban, now, text).about(&source));
        }
    }
}
