//! What logging in keeps in memory: sessions, recent attempts, and the one-time set-up.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{Accounts, Book, Principal, Seed, User};
use crate::base::Map;
use crate::base::clock::{MINUTE, SECOND};
use crate::identity::clients::Fingerprint;
use crate::identity::{address, sealing};
use crate::limit::{Algorithm, Counter, Rate, Rule, Window, digest};

const MAX_SESSIONS: usize = 1000;
const MAX_TRACKED_ATTEMPTS: usize = 30_000;
/// Failures allowed in five minutes: for a user from one address, for an address, and for a user from anywhere.
/// The last is the loosest, so that a stranger cannot cheaply lock a user out.
const ATTEMPT_LIMITS: [u64; 3] = [5, 20, 50];
const ATTEMPT_WINDOW: u64 = 5 * MINUTE;
/// Each hash takes 19 MiB.
const HASHES_AT_ONCE: usize = 2;

pub struct Logins {
    sessions: Mutex<Map<Fingerprint, Session>>,
    attempts: Mutex<Map<u64, Counter>>,
    /// Holds the last TOTP step of each user even while the disk cannot.
    spent_steps: Mutex<Map<String, u64>>,
    setup: Mutex<Option<SetupLink>>,
    hashing: Arc<Semaphore>,
}

struct Session {
    user: String,
    password_hash: String,
    expires: u64,
}

struct SetupLink {
    secret: Fingerprint,
    seed: Seed,
    /// When the accounts had last changed as the link was made. Any later change ends it.
    accounts_changed: Option<SystemTime>,
}

/// A login under way. It counts as a failure unless it is forgiven.
pub struct Attempt([(u64, Rule); 3], u64);

impl Default for Logins {
    fn default() -> Self {
        let (sessions, attempts, spent_steps, setup) = Default::default();
        Self { sessions, attempts, spent_steps, setup, hashing: Arc::new(Semaphore::new(HASHES_AT_ONCE)) }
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

    /// Whether the code of `step` is still unused. From now on it is not.
    pub fn spend_step(&self, user: &User, step: u64) -> bool {
        let mut spent = self.spent_steps.lock();
        let last = spent.entry(user.password_hash.clone()).or_insert(user.last_totp_step);
        std::mem::replace(last, step.max(*last)) < step
    }

    pub fn open_session(&self, user: &User, now: u64, expires: u64) -> String {
        let (secret, mut sessions) = (sealing::new_secret("gws_"), self.sessions.lock());
        sessions.retain(|_, session| now < session.expires);
        let oldest = sessions.iter().min_by_key(|(_, session)| session.expires).map(|(key, _)| *key);
        if let Some(oldest) = oldest.filter(|_| sessions.len() >= MAX_SESSIONS) {
            sessions.remove(&oldest);
        }
        sessions.insert(
            Fingerprint::of(&secret),
            Session { user: user.name.clone(), password_hash: user.password_hash.clone(), expires },
        );
        secret
    }

    pub fn close_session(&self, secret: &str) {
        self.sessions.lock().remove(&Fingerprint::of(secret));
    }

    /// `book` is read for each request, so removing or resetting a user ends their sessions at once.
    pub fn identify(&self, book: &Book, secret: &str, now: u64) -> Option<Principal> {
        let fingerprint = Fingerprint::of(secret);
        let principal = |name, role, session| Principal { name, role, session, reason: String::new() };
        if let Some(session) = self.sessions.lock().get(&fingerprint).filter(|session| now < session.expires) {
            let user = book.user(&session.user).filter(|user| user.password_hash == session.password_hash)?;
            return Some(principal(user.name.clone(), user.role, Some(secret.to_owned())));
        }
        let token =
            book.tokens.iter().find(|token| token.fingerprint == fingerprint.to_string() && now < token.expires)?;
        Some(principal(format!("token:{}", token.name), token.role, None))
    }

    /// The secret of a new set-up link, if there is no user.
    pub fn open_setup(&self, accounts: &Accounts) -> Option<String> {
        let accounts_changed = accounts.last_change();
        if !accounts.read().ok()?.users.is_empty() {
            return None;
        }
        let secret = sealing::new_secret("");
        let link = SetupLink { secret: Fingerprint::of(&secret), seed: Seed::generate(), accounts_changed };
        *self.setup.lock() = Some(link);
        Some(secret)
    }

    /// The TOTP seed that the first user will have, if `secret` is the link's and there has been no user since.
    pub fn setup_seed(&self, accounts: &Accounts, secret: &str) -> Option<Seed> {
        let setup = self.setup.lock();
        let link = setup.as_ref().filter(|link| link.secret == Fingerprint::of(secret))?;
        (link.accounts_changed == accounts.last_change()).then(|| link.seed.clone())
    }

    pub fn close_setup(&self) {
        *self.setup.lock() = None;
    }
}
