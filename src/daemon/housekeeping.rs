//! The background work of a running gateway: reloads, records, bans, and alerts about its own health.

use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;
use tokio::task::JoinSet;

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

const TEND_EVERY: Duration = Duration::from_secs(1);
const MAX_BANS_AT_ONCE: usize = 100;
const BAN_RULE: &str = "(ban rule)";

pub struct Housekeeping {
    proxy: Arc<Proxy>,
    watcher: Watcher,
    tending: Repeating,
}

impl Housekeeping {
    /// Loads what the state folder holds before it returns.
    pub fn start(
        proxy: &Arc<Proxy>,
        state_dir: Option<&Path>,
        admin_tls: Option<Arc<Reloading<ServerConfig>>>,
    ) -> io::Result<Self> {
        let now = proxy.shared.clock.now();
        state_dir.inspect(|folder| proxy.shared.blocks.attach(folder, now));
        let listening = Arc::downgrade(proxy);
        proxy
            .config
            .begin(state_dir, move |reload| listening.upgrade().iter().for_each(|proxy| follow_reload(proxy, reload)));

        let (tending, mut overflows) = (Arc::clone(proxy), 0);
        let tend = move |is_last| {
            let (snapshot, now) = (tending.config.snapshot(), tending.shared.clock.now());
            watch_store(&tending, &mut overflows, now);
            ban(&tending, &snapshot, tending.observer.tend(&snapshot.settings, now, is_last), now);
            tending.shared.blocks.tidy(now);
            tending.refresh_certificates();
            admin_tls.iter().for_each(|tls| tls.refresh());
        };
        let tending = Repeating::start("records", TEND_EVERY, tend)?;
        Ok(Self { proxy: Arc::clone(proxy), watcher: Watcher::start(Arc::clone(&proxy.config))?, tending })
    }

    /// After this, nothing in this process writes to the state folder.
    pub fn finish(self) {
        drop(self.tending);
        self.proxy.config.end();
        drop(self.watcher);
        self.proxy.shared.blocks.detach();
    }
}

/// Returns once the fleet's blocks are in force, and goes on exchanging them.
pub async fn join_fleet(proxy: &Proxy, pipeline: &Pipeline, tasks: &mut JoinSet<()>) {
    let shared = proxy.shared.clone();
    shared.blocks.exchange(&pipeline.counters, &mut None, shared.clock.now()).await;
    tasks.spawn(shared.blocks.keep_in_step(Arc::clone(&pipeline.counters), shared.clock));
}

fn follow_reload(proxy: &Proxy, reload: &Reload<'_>) {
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
        Reload::Applied { before, after, by, is_new_version } => {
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
            if proxy.config.boot.store.redis.is_some() {
                share_revocations(proxy, before, after, by, now);
            }
        }
    }
}

/// Tells the fleet of keys that have just been made inactive here, or active again.
fn share_revocations(proxy: &Proxy, before: &Snapshot, after: &Snapshot, by: &str, now: u64) {
    let (kind, mut revoked) = (BlockKind::RevokedKey, Vec::new());
    for (id, key) in after
        .clients
        .keys
        .iter()
        .filter(|(id, key)| before.clients.keys.get(id).is_some_and(|old| old.active != key.active))
    {
        if key.active {
            proxy.shared.blocks.lift(kind, &id.to_string(), now);
        } else {
            revoked.push(Block {
                kind,
                source: id.to_string(),
                reason: String::new(),
                added_at: now,
                expires: None,
                added_by: by.to_owned(),
            });
        }
    }
    if let Some(Err(error)) = (!revoked.is_empty()).then(|| proxy.shared.blocks.place(revoked, now)) {
        tracing::error!("the fleet was not told of revoked keys: {error}");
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
    let (settings, blocks) = (&snapshot.settings, &proxy.shared.blocks);
    offenders.retain(|offender| {
        let is_spared = settings.address.trusts(*offender) || snapshot.allowlist.listing(*offender, now).is_some();
        !is_spared && blocks.reason(|set| set.on_address(*offender, now)).is_none()
    });
    let Some(rule) = settings.bans.filter(|_| !offenders.is_empty()) else { return };
    let reason = format!("{} offences within {}", rule.after, values::format_duration(rule.within));
    let bans = offenders.into_iter().take(MAX_BANS_AT_ONCE).map(|offender| Block {
        kind: if offender.is_ipv4() || settings.address.ipv6_prefix == 128 { BlockKind::Ip } else { BlockKind::Cidr },
        source: networks::format(address::counted(offender, settings.address.ipv6_prefix)),
        reason: reason.clone(),
        added_at: now,
        expires: Some(now + rule.duration),
        added_by: BAN_RULE.to_owned(),
    });
    let bans: Vec<Block> = bans.collect();
    if blocks.place(bans.clone(), now).is_ok() {
        let entries: Vec<_> =
            bans.iter().map(|ban| AuditEntry::new(now, BAN_RULE, "block.add", &ban.source, &reason)).collect();
        proxy.observer.audit.record(&entries);
        for Block { source, .. } in bans {
            let text = format!("{source} is banned for {} after {reason}", values::format_duration(rule.duration));
            proxy.observer.raise(Alert::new(AlertKind::Ban, now, text).about(&source));
        }
    }
}
