//! What guards the way in: recent attempts to log in, and the one-time set-up.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{Accounts, Seed};
use crate::base::Map;
use crate::base::clock::{DAY, MINUTE, SECOND};
use crate::identity::clients::Fingerprint;
use crate::identity::{address, sealing};
use crate::limit::{Algorithm, Counter, CounterKey, Rate, Rule, Window, digest};
use crate::store::{Amendment, Claim, Counters, Kind, Word};

const MAX_TRACKED_ATTEMPTS: usize = 30_000;
/// Failures allowed in five minutes: for a user from one address, for an address, and for a user from anywhere.
/// The last is the loosest, so that a stranger cannot cheaply lock a user out.
const ATTEMPT_LIMITS: [u64; 3] = [5, 20, 50];
const ATTEMPT_WINDOW: u64 = 5 * MINUTE;
/// Each hash takes 19 MiB.
const HASHES_AT_ONCE: usize = 2;

pub struct Logins {
    attempts: Mutex<Map<u64, Counter>>,
    setup: Mutex<Option<SetupLink>>,
    hashing: Arc<Semaphore>,
}

struct SetupLink {
    secret: Fingerprint,
    seed: Seed,
    /// When the accounts had last changed as the link was made. Any later change ends it.
    accounts_changed: Option<SystemTime>,
}

/// A login under way. It counts as a failure unless it is forgiven.
pub struct Attempt([(u64, Rule); 3], u64);

impl Attempt {
    /// Counts it under the same limits for the whole fleet. Returns what forgives it, or how many seconds to wait.
    pub async fn share(&self, counters: &Arc<Counters>) -> Result<Vec<Amendment>, u64> {
        let claims = self
            .0
            .map(|(subject, rule)| Claim::new(CounterKey { subject, detail: 0, rule: digest(b'l', b"") }, rule, 1));
        // Without Redis, this gateway's own count stands alone.
        let answers = counters.take(&claims).await.unwrap_or_default();
        match answers.iter().filter(|answer| !answer.standing.fits).map(|answer| answer.standing.wait).max() {
            Some(wait) => Err(wait.div_ceil(SECOND).max(1)),
            None => Ok(claims
                .iter()
                .zip(&answers)
                .filter_map(|(claim, answer)| Some(claim.receipt(answer)?.settled_at(0)))
                .collect()),
        }
    }
}

impl Default for Logins {
    fn default() -> Self {
        let (attempts, setup) = Default::default();
        Self { attempts, setup, hashing: Arc::new(Semaphore::new(HASHES_AT_ONCE)) }
    }
}

pub fn csrf_token(session: &str) -> String {
    Fingerprint::of(format!("csrf {session}")).to_string()
}

impl Logins {
    /// Counts the attempt before it is checked, so that many at once gain nothing. Or says how many seconds to wait.
    pub fn attempt(&self, user: &str, peer: IpAddr, now: u64) -> Result<Attempt, u64> {
        let peer = address::counted(peer, 64);
        let keys =
            [format!("{peer} {user}"), peer.to_string(), format!(" {user}")].map(|name| digest(b'l', name.as_bytes()));
        let rule =
            |limit| Rule::new(Algorithm::SlidingWindow, Rate { limit, window: Window::Millis(ATTEMPT_WINDOW) }, None);
        let limits: [(u64, Rule); 3] = std::array::from_fn(|index| (keys[index], rule(ATTEMPT_LIMITS[index])));
        let mut attempts = self.attempts.lock();
        attempts.retain(|_, counter| now < counter.expires_at(&limits[0].1));
        let waits = limits.iter().filter_map(|(key, rule)| Some(attempts.get(key)?.assess(rule, now, 1).wait));
        match waits.max().unwrap_or(0) {
            0 if attempts.len() >= MAX_TRACKED_ATTEMPTS => Err(ATTEMPT_WINDOW / SECOND),
            0 => {
                for (key, rule) in &limits {
                    attempts.entry(*key).or_default().charge(rule, now, 1);
                }
                Ok(Attempt(limits, now))
            }
            wait => Err(wait.div_ceil(SECOND)),
        }
    }

    pub fn forgive(&self, Attempt(limits, at): Attempt) {
        let mut attempts = self.attempts.lock();
        for (key, rule) in limits {
            attempts.entry(key).and_modify(|counter| counter.refund(&rule, at, at, 1));
        }
    }

    /// The listener's cap on connections bounds how many wait here.
    pub async fn turn_to_hash(&self) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.hashing).acquire_owned().await.ok()
    }

    /// The secret of a new set-up link, if there is no user.
    pub fn open_setup(&self, accounts: &Accounts) -> Option<String> {
        let accounts_changed = accounts.last_change();
        let has_had_users = accounts.fleet().is_some_and(|register| register.ledger.count_of(Kind::Account) > 0);
        if has_had_users || !accounts.read().ok()?.users.is_empty() {
            return None;
        }
        let secret = sealing::new_secret("");
        let link = SetupLink { secret: Fingerprint::of(&secret), seed: Seed::generate(), accounts_changed };
        // So that it works through a load balancer.
        if let Some(register) = accounts.fleet() {
            let (word, now) = (
                register.word(Kind::Session, &format!("setup {}", link.secret), Some(&link.seed.0)).ok()?,
                register.clock.now(),
            );
            register.ledger.put(&[Word { expires: Some(now + DAY), ..word }], now);
        }
        *self.setup.lock() = Some(link);
        Some(secret)
    }

    /// The TOTP seed that the first user will have, if `secret` is the link's and there has been no user since.
    pub fn setup_seed(&self, accounts: &Accounts, secret: &str) -> Option<Seed> {
        if let Some(register) = accounts.fleet() {
            let shared = register.get(Kind::Session, &format!("setup {}", Fingerprint::of(secret))).map(Seed);
            match register.ledger.count_of(Kind::Account) {
                0 if shared.is_none() => {}
                0 => return shared,
                _ => return None,
            }
        }
        let setup = self.setup.lock();
        let link = setup.as_ref().filter(|link| link.secret == Fingerprint::of(secret))?;
        (link.accounts_changed == accounts.last_change()).then(|| link.seed.clone())
    }

    pub fn close_setup(&self) {
        *self.setup.lock() = None;
    }
}
