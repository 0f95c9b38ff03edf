//! What a gateway does for its fleet while it runs: joining, following the records, and reporting.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::task::spawn_blocking;

use crate::admin::auth::Accounts;
use crate::base::background::Repeating;
use crate::base::clock::{HOUR, MINUTE, Throttle};
use crate::config::change::Live;
use crate::config::records::Topic;
use crate::fleet::{Fleet, Member, Register, Roster, Standing};
use crate::observe::{Alert, AlertKind, AuditEntry};
use crate::proxy::Proxy;
use crate::store::{Counters, Kind, Unavailable};

const TICK: Duration = Duration::from_millis(250);
/// Figures are put up as often as takes a twentieth of the time, within these bounds.
const POST_EVERY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(6)];
const DRIFT_ALLOWED: u64 = 5 * MINUTE;

/// Keeps the configuration and the accounts in step with the ledger.
pub struct Follower {
    proxy: Arc<Proxy>,
    accounts: Accounts,
    has_joined: AtomicBool,
    /// Until then the accounts file must not be overwritten.
    has_brought_users: AtomicBool,
}

impl Follower {
    /// `None` without a `[fleet]` table.
    pub fn new(proxy: &Arc<Proxy>, counters: &Arc<Counters>, address: SocketAddr) -> Option<Arc<Self>> {
        let (boot, shared) = (&proxy.config.boot, &proxy.shared);
        let (settings, state_dir) = boot.fleet.as_ref().zip(boot.state_dir.as_ref())?;
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let name = settings.name.clone().unwrap_or_else(|| format!("{host}:{}", address.port()));
        let register =
            Register::new(Arc::clone(&shared.ledger), Arc::clone(counters), boot.vault.clone(), shared.clock.clone());
        let fleet = proxy
            .fleet
            .get_or_init(|| Fleet::new(name, register, Arc::clone(&proxy.config), Arc::clone(&proxy.observer)));
        proxy.observer.records().alerts.held = Some(Vec::new());
        let accounts = Accounts::new(state_dir, boot.vault.clone()).in_fleet(Some(Arc::clone(&fleet.register)));
        Some(Arc::new(Self {
            proxy: Arc::clone(proxy),
            accounts,
            has_joined: false.into(),
            has_brought_users: false.into(),
        }))
    }

    /// For after each exchange with Redis. `is_synced` says that it worked.
    pub async fn follow(self: &Arc<Self>, is_synced: bool) {
        let Some(fleet) = self.proxy.fleet.get() else { return };
        if fleet.keeper.is_behind() || !self.has_joined.load(Relaxed) {
            let follower = Arc::clone(self);
            let _ = spawn_blocking(move || follower.catch_up(is_synced)).await;
        }
    }

    fn catch_up(&self, is_synced: bool) {
        let Some(Fleet { register, keeper, .. }) = self.proxy.fleet.get() else { return };
        let is_synced = is_synced && (register.standing() != Standing::Unjoined || register.sync().is_ok());
        keeper.follow(is_synced);
        if is_synced && register.is_member() && !self.has_joined.swap(true, Relaxed) {
            tracing::info!("joined the fleet");
            match self.accounts.bring_along() {
                Ok(()) => self.has_brought_users.store(true, Relaxed),
                Err(error) => tracing::error!("this gateway's admin users were not brought into the fleet: {error:#}"),
            }
        }
    }

    /// Dropping the result waits for a last turn, so it must not be dropped on the runtime's own thread.
    pub fn start_reporting(self: &Arc<Self>) -> io::Result<Repeating> {
        let (follower, mut reporter) = (Arc::clone(self), Reporter::default());
        Repeating::start("fleet", TICK, move |is_last| {
            if let Some(fleet) = follower.proxy.fleet.get() {
                // An outage is reported with the store's health, and the next turn makes up for this one.
                let _ = reporter.turn(&follower, fleet, is_last);
            }
        })
    }
}

#[derive(Default)]
struct Reporter {
    /// When it last reported, by the real clock, and the files' digest and problem that it told of.
    reported: Option<(Instant, String, Option<String>)>,
    next_post: Option<Instant>,
    drifting_since: Option<u64>,
    /// The lapses that the audit trail has.
    audited: HashSet<(Topic, String)>,
    accounts_serial: u64,
    sweeps: Throttle,
    complaints: Throttle,
}

impl Reporter {
    fn turn(
        &mut self,
        Follower { proxy, accounts, has_brought_users, .. }: &Follower,
        fleet: &Fleet,
        is_last: bool,
    ) -> Result<(), Unavailable> {
        let now = proxy.shared.clock.now();
        fleet.figures.deliver_alerts();
        if let Some(problem) = fleet.register.standing().problem() {
            if self.complaints.allow(now, MINUTE) {
                tracing::error!("{problem}");
            }
            return Ok(());
        }
        self.audit_lapses(proxy, fleet, now);
        let serial = proxy.shared.ledger.serial(Kind::Account);
        if has_brought_users.load(Relaxed) && std::mem::replace(&mut self.accounts_serial, serial) != serial {
            proxy.observer.note_disk(accounts.save_copy().map_err(io::Error::other), now);
        }
        self.report(proxy, fleet, now)?;
        if is_last || self.next_post.is_none_or(|due| due <= Instant::now()) {
            let started = Instant::now();
            drop(proxy.observer.gather(&proxy.config.snapshot().settings, now));
            fleet.traffic.post().and_then(|()| fleet.figures.post())?;
            self.next_post = Some(Instant::now() + (20 * started.elapsed()).clamp(POST_EVERY[0], POST_EVERY[1]));
        }
        if self.sweeps.allow(now, 10 * MINUTE) {
            fleet.figures.sweep()?;
        }
        if is_last { fleet.roster.leave() } else { Ok(()) }
    }

    fn report(&mut self, proxy: &Proxy, fleet: &Fleet, now: u64) -> Result<(), Unavailable> {
        let own = fleet.roster.own(&proxy.config);
        let is_known = |(at, digest, problem): &(Instant, String, Option<String>)| {
            (at.elapsed().as_millis() as u64) < Roster::REPORT_EVERY
                && (digest, problem) == (&own.files_digest, &own.problem)
        };
        if self.reported.as_ref().is_some_and(is_known) {
            return Ok(());
        }
        let (members, is_new) = fleet.roster.report(own.clone())?;
        self.reported = Some((Instant::now(), own.files_digest, own.problem));
        if is_new {
            fleet.figures.forget_posted();
        }
        if Member::differ(&members) {
            if now.saturating_sub(*self.drifting_since.get_or_insert(now)) >= DRIFT_ALLOWED {
                let text = "The fleet's gateways have had different policies, tiers, clients or lists in their files for five minutes";
                proxy.observer.raise(Alert::new(AlertKind::FleetDrift, now, text.to_owned()));
            }
            return Ok(());
        }
        self.drifting_since = None;
        // A gateway that is alone may just have been started on stale files, or have found Redis empty.
        if !is_new && !self.audited.is_empty() {
            let wording_differs = members.iter().any(|member| member.wording_digest != members[0].wording_digest);
            let _ = fleet.keeper.retire(|lapse| {
                let is_disputed = wording_differs && matches!(lapse.topic, Topic::Message | Topic::Contact);
                !is_disputed && (lapse.was_seen || lapse.since + HOUR < now)
            });
        }
        Ok(())
    }

    fn audit_lapses(&mut self, proxy: &Proxy, fleet: &Fleet, now: u64) {
        let lapsed = proxy.config.lapses().into_iter().map(|lapse| (lapse.topic, lapse.name)).collect();
        let earlier = std::mem::replace(&mut self.audited, lapsed);
        let reason =
            format!("the file's row changed on {}, so the file wins over the fleet's record", fleet.roster.name);
        let entry = |(topic, name): &(Topic, String)| {
            AuditEntry::new(now, Live::FILE_WATCHER, "record.superseded", &topic.path(name), &reason)
        };
        proxy.observer.audit.record(&self.audited.difference(&earlier).map(entry).collect::<Vec<_>>());
    }
}
