//! This gateway's way to the fleet's sealed entries and figures, and whether it belongs to the fleet at all.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::sealed;
use crate::base::clock::{Clock, SECOND};
use crate::base::invalid::Parsed;
use crate::config::Vault;
use crate::identity::clients::Fingerprint;
use crate::identity::sealing::Keyring;
use crate::store::{Counters, Kind, Ledger, Pinboard, Unavailable, Word};

const FOUNDING: &str = "founding";
/// Below the version of any decision, which is a time in milliseconds.
const BELOW_DECISIONS: u64 = 100_000_000_000;
/// Long enough to read every record of a large fleet.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Member,
    /// It has never reached Redis, so it cannot know whether there is a fleet.
    Unjoined,
    /// The fleet has another master key.
    Stranger,
}

impl Standing {
    pub fn problem(self) -> Option<&'static str> {
        match self {
            Self::Member => None,
            Self::Unjoined => Some("this gateway has not yet joined the fleet, because it cannot use Redis"),
            Self::Stranger => Some(
                "this gateway's master key is not the fleet's, so it neither uses nor changes the fleet's records; \
                 give every gateway the same GATEWAY_MASTER_KEY",
            ),
        }
    }
}

pub struct Register {
    pub ledger: Arc<Ledger>,
    pub counters: Arc<Counters>,
    pub clock: Clock,
    /// Tells this gateway's figures from the others'.
    pub(super) origin: String,
    vault: Vault,
    runtime: Handle,
}

impl Register {
    /// The ledger has its state folder already, and `counters` belong to the calling runtime.
    pub fn new(ledger: Arc<Ledger>, counters: Arc<Counters>, vault: Vault, clock: Clock) -> Self {
        Self { origin: ledger.origin(), ledger, counters, clock, vault, runtime: Handle::current() }
    }

    pub fn standing(&self) -> Standing {
        match self.ledger.sealed(Kind::Founding, Fingerprint::of(FOUNDING)) {
            None => Standing::Unjoined,
            Some(text) if self.keyring().open(&text).is_ok() => Standing::Member,
            Some(_) => Standing::Stranger,
        }
    }

    pub fn is_member(&self) -> bool {
        self.standing() == Standing::Member
    }

    /// Takes in everything that was posted before this call, and founds the fleet if nobody has.
    pub fn sync(&self) -> Result<(), Unavailable> {
        self.sync_within(PATIENCE)?;
        if self.standing() == Standing::Unjoined {
            let serial = self.ledger.serial(Kind::Founding);
            self.vault.keyring_for_sealing().map_err(|_| Unavailable)?;
            let founding = self.word(Kind::Founding, FOUNDING, Some(&())).map_err(|_| Unavailable)?;
            self.commit(&[self.yielding(founding)], Some((Kind::Founding, serial)))?;
        }
        Ok(())
    }

    pub fn sync_within(&self, patience: Duration) -> Result<(), Unavailable> {
        self.wait(patience, self.ledger.exchange(&self.counters, self.clock.now()))
    }

    pub fn get<T: DeserializeOwned>(&self, kind: Kind, name: &str) -> Option<T> {
        let subject = Fingerprint::of(name);
        sealed::open_entry(&self.keyring(), subject, &self.ledger.sealed(kind, subject)?)
    }

    pub fn all<T: DeserializeOwned>(&self, kind: Kind) -> Vec<T> {
        let keyring = self.keyring();
        let open = |word: Word| sealed::open_entry(&keyring, word.subject, &word.text?);
        self.ledger.all_sealed(kind).into_iter().filter_map(open).collect()
    }

    /// `None` ends the entry.
    pub fn word(&self, kind: Kind, name: &str, value: Option<&impl Serialize>) -> Parsed<Word> {
        let text = value.map(|value| sealed::seal_entry(&self.vault.keyring()?, name, value)).transpose()?;
        Ok(Word { kind, subject: Fingerprint::of(name), text, expires: None, version: None })
    }

    /// Makes the word give way to every decision, and to any earlier word that was made so.
    pub fn yielding(&self, word: Word) -> Word {
        Word { version: Some(BELOW_DECISIONS.saturating_sub(self.clock.now() / SECOND)), ..word }
    }

    /// Nothing is decided unless Redis has it. `false` if the guard's kind has changed since that serial.
    pub fn commit(&self, words: &[Word], guard: Option<(Kind, u64)>) -> Result<bool, Unavailable> {
        self.wait(PATIENCE, self.ledger.commit(&self.counters, words, guard, self.clock.now()))
    }

    /// For what must work without Redis too. With it, the other gateways can know by the time that this returns.
    pub fn decide(&self, words: &[Word]) {
        self.ledger.put(words, self.clock.now());
        self.catch_up();
    }

    /// A brief try, for callers that go on either way.
    pub fn catch_up(&self) {
        let _ = self.sync_within(Duration::from_millis(500));
    }

    /// Seals every entry afresh with the keyring's first key. Any later decision on one stands.
    pub fn reseal(&self, keyring: &Keyring) -> Parsed<()> {
        let mut words = Vec::new();
        // The founding is last, since it shuts out the gateways that lack the new key.
        for kind in [Kind::Setting, Kind::Version, Kind::Account, Kind::Session, Kind::Founding] {
            for word in self.ledger.all_sealed(kind) {
                let Ok(plain) = keyring.reveal(word.text.as_deref().unwrap_or("")) else { continue };
                let text = keyring.seal(keyring.reseal_within(&plain)?.as_bytes())?;
                words.push(Word { text: Some(text), version: word.version.map(|version| version + 1), ..word });
            }
        }
        self.ledger.put(&words, self.clock.now());
        Ok(())
    }

    /// Empty if it cannot be read, and then nothing opens.
    pub(super) fn keyring(&self) -> Keyring {
        self.vault.keyring().unwrap_or_default()
    }

    pub(super) fn pinboard<T>(
        &self,
        using: impl AsyncFnOnce(Pinboard<'_>) -> Result<T, Unavailable>,
    ) -> Result<T, Unavailable> {
        self.wait(PATIENCE, using(Pinboard::of(&self.counters)?))
    }

    /// Puts up this gateway's part of a sheet, and says whether it had none there.
    pub(super) fn pin(&self, sheet: &str, value: &impl Serialize, life: u64) -> Result<bool, Unavailable> {
        let text = sealed::pack(&self.keyring(), value).ok_or(Unavailable)?;
        self.pinboard(async |board| board.pin(sheet, &self.origin, &text, life).await)
    }

    /// The other gateways' parts of a sheet, each with its origin.
    pub(super) fn read_others<T: DeserializeOwned>(&self, sheet: &str) -> Result<Vec<(String, T)>, Unavailable> {
        let (parts, keyring) = (self.pinboard(async |board| board.read(sheet).await)?, self.keyring());
        let others = parts.into_iter().filter(|(origin, _)| *origin != self.origin);
        Ok(others.filter_map(|(origin, text)| Some((origin, sealed::unpack(&keyring, &text)?))).collect())
    }

    fn wait<T>(
        &self,
        patience: Duration,
        work: impl Future<Output = Result<T, Unavailable>>,
    ) -> Result<T, Unavailable> {
        self.runtime.block_on(async { timeout(patience, work).await.unwrap_or(Err(Unavailable)) })
    }
}
