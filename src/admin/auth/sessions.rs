//! Who is logged in, and which TOTP codes have been used: in this process's memory, or with the fleet.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Book, Principal, User};
use crate::base::Map;
use crate::base::clock::HOUR;
use crate::fleet::Register;
use crate::identity::clients::Fingerprint;
use crate::identity::sealing;
use crate::store::{Kind, Word};

const MAX_SESSIONS: usize = 1000;
/// Other logins at the same moment can make a try at spending a code start again.
const MAX_TRIES: usize = 20;

pub struct Sessions {
    open: Mutex<Map<Fingerprint, Session>>,
    /// Holds the last TOTP step of each user even while the disk cannot.
    spent_steps: Mutex<Map<String, u64>>,
    register: Option<Arc<Register>>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Session {
    user: String,
    password_hash: String,
    expires: u64,
}

fn entry_name(secret: &str) -> String {
    format!("session {}", Fingerprint::of(secret))
}

impl Sessions {
    pub fn new(register: Option<Arc<Register>>) -> Self {
        Self { open: Mutex::default(), spent_steps: Mutex::default(), register }
    }

    /// Whether the code of `step` is still unused. From now on it is not.
    pub fn spend_step(&self, user: &User, step: u64) -> bool {
        let mut spent = self.spent_steps.lock();
        let last = spent.entry(user.password_hash.clone()).or_insert(user.last_totp_step);
        let is_unused = std::mem::replace(last, step.max(*last)) < step;
        drop(spent);
        is_unused && self.fleet().is_none_or(|register| spend_in_fleet(register, user, step))
    }

    pub fn open(&self, user: &User, now: u64, expires: u64) -> String {
        let secret = sealing::new_secret("gws_");
        let session = Session { user: user.name.clone(), password_hash: user.password_hash.clone(), expires };
        if self.share(&secret, Some(&session), expires) {
            return secret;
        }
        let mut open = self.open.lock();
        open.retain(|_, session| now < session.expires);
        let oldest = open.iter().min_by_key(|(_, session)| session.expires).map(|(key, _)| *key);
        if let Some(oldest) = oldest.filter(|_| open.len() >= MAX_SESSIONS) {
            open.remove(&oldest);
        }
        open.insert(Fingerprint::of(&secret), session);
        secret
    }

    pub fn close(&self, secret: &str) {
        if let Some(session) = self.find(secret) {
            self.open.lock().remove(&Fingerprint::of(secret));
            self.share(secret, None, session.expires);
        }
    }

    /// `book` is read for each request, so removing or resetting a user ends their sessions at once.
    pub fn identify(&self, book: &Book, secret: &str, now: u64) -> Option<Principal> {
        let principal = |name, role, session| Principal { name, role, session, reason: String::new() };
        if let Some(session) = self.find(secret).filter(|session| now < session.expires) {
            let user = book.user(&session.user).filter(|user| user.password_hash == session.password_hash)?;
            return Some(principal(user.name.clone(), user.role, Some(secret.to_owned())));
        }
        let fingerprint = Fingerprint::of(secret).to_string();
        let token = book.tokens.iter().find(|token| token.fingerprint == fingerprint && now < token.expires)?;
        Some(principal(format!("token:{}", token.name), token.role, None))
    }

    fn find(&self, secret: &str) -> Option<Session> {
        let own = self.open.lock().get(&Fingerprint::of(secret)).cloned();
        own.or_else(|| self.fleet()?.get(Kind::Session, &entry_name(secret)))
    }

    /// Says whether there is a fleet to share it with.
    fn share(&self, secret: &str, session: Option<&Session>, expires: u64) -> bool {
        let word =
            |register| Some((register, Register::word(register, Kind::Session, &entry_name(secret), session).ok()?));
        let Some((register, word)) = self.fleet().and_then(word) else { return false };
        register.decide(&[Word { expires: Some(expires), ..word }]);
        true
    }

    fn fleet(&self) -> Option<&Register> {
        self.register.as_deref().filter(|register| register.is_member())
    }
}

/// While Redis is down, each gateway can only go by what it has heard.
fn spend_in_fleet(register: &Register, user: &User, step: u64) -> bool {
    let name = format!("totp {}", user.password_hash);
    let Ok(word) = register.word(Kind::Session, &name, Some(&step)) else { return false };
    let words = [Word { expires: Some(register.clock.now() + HOUR), ..word }];
    for _ in 0..MAX_TRIES {
        let serial = register.ledger.serial(Kind::Session);
        if register.get::<u64>(Kind::Session, &name).is_some_and(|last| last >= step) {
            return false;
        }
        match register.commit(&words, Some((Kind::Session, serial))) {
            Ok(true) => return true,
            Ok(false) => {}
            Err(_) => {
                register.ledger.put(&words, register.clock.now());
                return true;
            }
        }
    }
    false
}
