//! Keeps the clients file and the ledger in agreement on the keys that are revoked or suspended.

use crate::admin::revocations;
use crate::base::dates;
use crate::config::Snapshot;
use crate::identity::blocks::Block;
use crate::identity::clients::Fingerprint;
use crate::observe::AuditEntry;
use crate::proxy::Proxy;

/// Whom a change that another gateway asked for is credited to.
const FLEET: &str = "(fleet)";
/// How many warnings go to the log at once.
const LOGGED: usize = 20;

/// Takes in what happened to the file while the gateway was stopped.
pub fn follow_start(proxy: &Proxy, now: u64) {
    let (snapshot, ledger) = (proxy.config.snapshot(), &proxy.shared.ledger);
    let mut resumed = ledger.suspended_here();
    resumed.retain(|id| snapshot.clients.keys.get(id).is_some_and(|key| key.active));
    ledger.resume(&resumed, now);
    adopt_audited_revocations(proxy, &snapshot, now);
}

/// Tells the fleet of keys that have just been made inactive here, or active again.
pub fn follow_reload(proxy: &Proxy, before: &Snapshot, after: &Snapshot, now: u64) {
    let ledger = &proxy.shared.ledger;
    // A command writes to the ledger before it edits the file.
    ledger.tend(now);
    let (mut suspended, mut resumed) = (Vec::new(), ledger.suspended_here());
    resumed.retain(|id| after.clients.keys.get(id).is_some_and(|key| key.active));
    if proxy.config.boot.store.redis.is_some() {
        for (id, key) in after.clients.keys.iter() {
            match (before.clients.keys.get(id).map(|old| old.active), key.active) {
                (Some(true), false) if !ledger.is_revoked(*id) => suspended.push(*id),
                (Some(false), true) => resumed.push(*id),
                _ => {}
            }
        }
    }
    ledger.resume(&resumed, now);
    if let Err(error) = ledger.suspend(&suspended, now) {
        tracing::error!("the fleet was not told of suspended keys: {error}");
    }
}

/// A key that was revoked here and restored elsewhere would otherwise stay inactive in this gateway's file.
pub fn follow_restorations(proxy: &Proxy, ids: &[Fingerprint]) {
    // In a fleet no file is written, and whoever restored the key has made a record of it.
    if proxy.config.boot.fleet.is_some() {
        return;
    }
    let outcome = revocations::reactivate(ids, &proxy.config.snapshot(), |edit| {
        proxy.config.edit(FLEET, "key.restore", |draft| edit(draft))?;
        let ids: Vec<_> = ids.iter().map(ToString::to_string).collect();
        let entry = AuditEntry::new(proxy.shared.clock.now(), FLEET, "key.restore", &ids.join(" "), "");
        proxy.observer.audit.record(&[entry]);
        Ok(())
    });
    if let Err(error) = outcome {
        tracing::warn!("a key that was restored elsewhere stays inactive in this gateway's file: {error}");
    }
}

pub fn log_revoked_rows(proxy: &Proxy) {
    let warnings = revocations::revoked_rows(&proxy.config.snapshot(), &proxy.shared.ledger);
    warnings.iter().take(LOGGED).for_each(|warning| tracing::warn!("{warning}"));
}

/// Before there was a ledger, only the audit trail told a revoked key from one that was made inactive by hand.
fn adopt_audited_revocations(proxy: &Proxy, snapshot: &Snapshot, now: u64) {
    let ledger = &proxy.shared.ledger;
    let is_in_doubt = |id: &Fingerprint| {
        snapshot.clients.keys.get(id).is_some_and(|key| !key.active) && !ledger.was_ever_revoked(*id)
    };
    if !snapshot.clients.keys.iter().any(|(id, key)| !key.active && is_in_doubt(id)) {
        return;
    }
    let since = now.saturating_sub(snapshot.settings.retention);
    let entries = proxy.observer.audit.since(since, |entry| entry.action == "key.revoke");
    let mut found = Vec::new();
    for AuditEntry { time, admin, target, .. } in entries {
        let ids = target.split(' ').map(Fingerprint::of_key_or_id).filter(is_in_doubt);
        found.extend(ids.map(|id| Block::on_revoked_key(id, &admin, "", dates::millis(time))));
    }
    ledger.adopt(found, now);
}
