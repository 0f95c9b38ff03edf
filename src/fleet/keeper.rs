//! Carries records between the ledger and the running configuration.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::history::{self, Version};
use super::register::{Register, Standing};
use super::sealed;
use crate::base::invalid::Fault;
use crate::config::Vault;
use crate::config::change::{EditError, Edited, Lapse, Live, Proposal};
use crate::config::records::{Change, Footing, Held, Record, Records};
use crate::store::{Kind, Ledger, Unavailable, Word};

/// How long an edit keeps starting again because other gateways' edits come first.
const PATIENCE: Duration = Duration::from_secs(20);

pub struct Keeper {
    register: Arc<Register>,
    config: Arc<Live>,
    /// Whether this process has caught up with Redis once. It is held for the whole of an edit.
    has_caught_up: Mutex<bool>,
    /// The ledger's serial of settings that the configuration has been brought to.
    followed: AtomicU64,
}

impl From<Unavailable> for EditError {
    fn from(Unavailable: Unavailable) -> Self {
        Self::Unavailable
    }
}

impl Keeper {
    pub fn new(register: Arc<Register>, config: Arc<Live>) -> Self {
        Self { register, config, has_caught_up: Mutex::new(false), followed: AtomicU64::new(u64::MAX) }
    }

    pub fn is_behind(&self) -> bool {
        self.followed.load(Relaxed) != self.register.ledger.serial(Kind::Setting)
    }

    /// Puts in force what the ledger has. `is_synced` says that the ledger has just been exchanged with Redis.
    pub fn follow(&self, is_synced: bool) {
        self.follow_in_turn(&mut self.has_caught_up.lock(), is_synced);
    }

    /// Returns once the change is in Redis, on this gateway's disk and in force here.
    pub fn edit<T>(&self, by: &str, action: &str, edit: impl Fn(&mut Proposal<'_>) -> Edited<T>) -> Edited<T> {
        let (mut turn, started) = (self.has_caught_up.lock(), Instant::now());
        while started.elapsed() < PATIENCE {
            self.register.sync()?;
            if let standing @ Standing::Stranger = self.register.standing() {
                return Err(EditError::Unwritable(standing.problem().unwrap_or_default().to_owned()));
            }
            self.follow_in_turn(&mut turn, true);
            let (outcome, changes) = self.config.propose(&edit)?;
            if changes.is_empty() || self.commit(by, action, changes)? {
                self.follow_in_turn(&mut turn, true);
                return Ok(outcome);
            }
        }
        Err(EditError::Unwritable("other gateways keep changing the records; try again".to_owned()))
    }

    /// Undoes every change after `version`, or else the last one, as a new version. Returns the version restored.
    pub fn rollback(&self, by: &str, version: Option<u64>) -> Edited<u64> {
        self.edit(by, "rollback", |proposal| {
            let versions = self.versions();
            let version = version.or(versions.last().map(|latest| latest.version - 1)).unwrap_or(0);
            let not_kept =
                || Fault::RangeError.because(format!("version {version} is not kept"), "choose one from the history");
            let position = versions.iter().position(|kept| kept.version == version).ok_or_else(not_kept)?;
            for Change { topic, name, before, .. } in
                versions[position + 1..].iter().rev().flat_map(|later| &later.changes)
            {
                proposal.restore(*topic, name, before.as_ref());
            }
            Ok(version)
        })
    }

    /// Oldest first.
    pub fn versions(&self) -> Vec<Version> {
        history::versions(&self.register)
    }

    /// Ends the lapsed records that are `due`, so that none comes back if its row is one day as it was.
    pub fn retire(&self, is_due: impl Fn(&Lapse) -> bool) -> Edited {
        let mut turn = self.has_caught_up.lock();
        let end = |lapse: Lapse| self.register.word(Kind::Setting, &lapse.topic.path(&lapse.name), None::<&Record>);
        let words =
            self.config.lapses().into_iter().filter(is_due).take(500).map(end).collect::<Result<Vec<_>, _>>()?;
        if !words.is_empty() && self.register.commit(&words, Some((Kind::Setting, self.followed.load(Relaxed))))? {
            self.follow_in_turn(&mut turn, true);
        }
        Ok(())
    }

    /// `false` if some record has changed since these changes were validated.
    fn commit(&self, by: &str, action: &str, changes: Vec<Change>) -> Edited<bool> {
        let register = &self.register;
        let word =
            |change: &Change| register.word(Kind::Setting, &change.topic.path(&change.name), change.after.as_ref());
        let mut words = changes.iter().map(word).collect::<Result<Vec<_>, _>>()?;
        let (version, time) = (history::current(register) + 1, register.clock.now());
        words.push(Version { version, time, by: by.to_owned(), action: action.to_owned(), changes }.word(register)?);
        Ok(register.commit(&words, Some((Kind::Setting, self.followed.load(Relaxed))))?)
    }

    fn follow_in_turn(&self, has_caught_up: &mut bool, is_synced: bool) {
        let are_new = std::mem::replace(has_caught_up, *has_caught_up || is_synced);
        if !self.is_behind() || !self.register.is_member() {
            return;
        }
        let ((changed, serial), keyring) = (self.register.ledger.take_changed_settings(), self.register.keyring());
        let (count, mut changes) = (changed.len(), Vec::new());
        for (subject, text) in changed {
            match text {
                Some(text) => {
                    changes.extend(sealed::open_entry(&keyring, subject, &text).map(|record| (subject, Some(record))));
                }
                None => changes.push((subject, None)),
            }
        }
        if changes.len() < count {
            let records = count - changes.len();
            tracing::error!(
                records,
                "fleet records are damaged, newer than this gateway or sealed with another key, and are not used"
            );
        }
        self.config.take_records(changes, history::current(&self.register), are_new);
        self.followed.store(serial, Relaxed);
    }
}

/// For commands that only look, and so go by the state folder's copy.
pub fn saved_records(ledger: &Ledger, vault: &Vault) -> Records {
    let keyring = vault.keyring().unwrap_or_default();
    let open = |word: Word| {
        Some((word.subject, Held::new(sealed::open_entry(&keyring, word.subject, &word.text?)?, Footing::Unknown)))
    };
    ledger.all_sealed(Kind::Setting).into_iter().filter_map(open).collect()
}
