//! Revoking and restoring keys, for the routes and the commands alike.
//!
//! The ledger has the last word. The clients file follows it where it can be written, so that it tells the truth.

use serde::Serialize;

use crate::base::invalid::Fault;
use crate::config::change::{EditError, Editor};
use crate::config::{Diagnostic, FileKind, Report, Severity, Snapshot};
use crate::identity::clients::{ApiKey, Fingerprint};
use crate::store::{Ledger, LedgerFull, Saved};

/// A change to the operator's files, or to a fleet's records.
pub type Edit<'a> = &'a dyn Fn(&mut dyn Editor) -> Result<(), EditError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::Display, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum KeyStatus {
    Active,
    Expired,
    /// Inactive in this gateway's file, or made so in another's.
    Suspended,
    Revoked,
}

impl KeyStatus {
    pub fn of(id: Fingerprint, key: &ApiKey, ledger: &Ledger, now: u64) -> Self {
        if ledger.is_revoked(id) {
            Self::Revoked
        } else if !key.active || ledger.is_withdrawn(id, now) {
            Self::Suspended
        } else if key.expires <= now {
            Self::Expired
        } else {
            Self::Active
        }
    }
}

/// The keys that an admin has named, by their ids.
pub struct Chosen {
    client: String,
    pub ids: Vec<Fingerprint>,
}

/// A revocation, which is in force whatever this says.
pub struct Revoked {
    pub saved: Saved,
    /// Why the clients file still shows the keys as active, if it does.
    pub unedited: Option<EditError>,
}

impl Chosen {
    pub fn key(id: Fingerprint) -> Self {
        Self { client: String::new(), ids: vec![id] }
    }

    /// The key that `target` is or names, or else every key of the client that it names.
    pub fn named(target: &str, snapshot: &Snapshot) -> Result<Self, EditError> {
        let (target, clients) = (target.trim(), &snapshot.clients);
        let id = Fingerprint::of_key_or_id(target);
        if let Some(key) = clients.keys.get(&id) {
            return Ok(Self { client: key.client.name.to_string(), ids: vec![id] });
        }
        let own = clients.keys_in_file_order().into_iter().filter(|(_, key)| key.client.name == target);
        let ids: Vec<_> = own.map(|(id, _)| *id).collect();
        if ids.is_empty() {
            return Err(EditError::NotFound("there is no such key or client".to_owned()));
        }
        Ok(Self { client: target.to_owned(), ids })
    }

    /// Of the keys that `target` names, those that are revoked, or if there are none, those that are suspended.
    /// A key whose row has been deleted is found too.
    pub fn to_restore(target: &str, snapshot: &Snapshot, ledger: &Ledger, now: u64) -> Result<Self, EditError> {
        let (id, keys) = (Fingerprint::of_key_or_id(target.trim()), &snapshot.clients.keys);
        if !keys.contains_key(&id) && ledger.is_withdrawn(id, now) {
            return Ok(Self::key(id));
        }
        let Self { client, ids } = Self::named(target, snapshot)?;
        let having = |status| -> Vec<_> {
            let has_it =
                |id: &Fingerprint| keys.get(id).is_some_and(|key| KeyStatus::of(*id, key, ledger, now) == status);
            ids.iter().copied().filter(has_it).collect()
        };
        let revoked = having(KeyStatus::Revoked);
        Ok(Self { client, ids: if revoked.is_empty() { having(KeyStatus::Suspended) } else { revoked } })
    }

    /// The ledger goes first, so that no trouble with the files can keep a leaked key alive.
    pub fn revoke(
        &self,
        ledger: &Ledger,
        (by, reason): (&str, &str),
        now: u64,
        apply: impl FnOnce(Edit<'_>) -> Result<(), EditError>,
    ) -> Result<Revoked, LedgerFull> {
        let saved = ledger.revoke(&self.ids, by, crate::base::clip(reason, 1024), now)?;
        let unedited = apply(&|draft| draft.set_keys_active(&self.ids, false)).err();
        Ok(Revoked { saved, unedited })
    }

    /// The file goes first, so that a restoration that fails changes nothing.
    pub fn restore(
        &self,
        snapshot: &Snapshot,
        ledger: &Ledger,
        now: u64,
        apply: impl FnOnce(Edit<'_>) -> Result<(), EditError>,
    ) -> Result<Saved, EditError> {
        reactivate(&self.ids, snapshot, apply)?;
        Ok(ledger.restore(&self.ids, now))
    }

    pub fn names(&self) -> Vec<String> {
        self.ids.iter().map(ToString::to_string).collect()
    }
}

/// For the audit trail.
impl std::fmt::Display for Chosen {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(format!("{} {}", self.client, self.names().join(" ")).trim())
    }
}

/// Makes the rows of restored keys active again, if any is not.
pub fn reactivate(
    ids: &[Fingerprint],
    snapshot: &Snapshot,
    apply: impl FnOnce(Edit<'_>) -> Result<(), EditError>,
) -> Result<(), EditError> {
    if !ids.iter().any(|id| snapshot.clients.keys.get(id).is_some_and(|key| !key.active)) {
        return Ok(());
    }
    apply(&|draft| draft.set_keys_active(ids, true))
}

/// Warns of each row that shows a revoked key as active.
pub fn warn_of_revoked_rows(snapshot: &Snapshot, ledger: &Ledger, report: &Report) {
    let file = snapshot.path(FileKind::Clients).map(|path| path.display().to_string()).unwrap_or_default();
    for id in ledger.look(|set| Some(set.revoked_keys().collect::<Vec<_>>())).unwrap_or_default() {
        if let Some(key) = snapshot.clients.keys.get(&id).filter(|key| key.active && !key.is_recorded) {
            let cause = format!("the key {id} of {} is revoked, and stays refused", key.client.name);
            let remedy = "set active to false, or undo the revocation with `gateway keys restore`";
            report.add(Severity::Warning, &file, key.line as usize, "active", Fault::RevokedKey.because(cause, remedy));
        }
    }
}

/// The same warnings by themselves.
pub fn revoked_rows(snapshot: &Snapshot, ledger: &Ledger) -> Vec<Diagnostic> {
    let report = Report::default();
    warn_of_revoked_rows(snapshot, ledger, &report);
    report.warnings()
}
