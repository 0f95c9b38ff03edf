//! Admin users and automation tokens.

use anyhow::Context;
use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use serde::{Deserialize, Serialize};

use super::{Role, Seed};
use crate::base::invalid::{Fault, Parsed, not_a};
use crate::identity::clients::Fingerprint;
use crate::identity::sealing::Keyring;

pub(super) const FORMAT: u32 = 1;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Book {
    pub(super) format: u32,
    pub users: Vec<User>,
    pub tokens: Vec<AutomationToken>,
    /// The file only follows a fleet's accounts, and has nothing to bring to it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) is_copy: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct User {
    pub name: String,
    pub role: Role,
    /// Argon2id. Its salt is new on every reset, so it also tells whether a session is from before one.
    pub password_hash: String,
    /// Sealed.
    pub(super) totp_seed: String,
    /// No code of this step or an earlier one works again.
    pub last_totp_step: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct AutomationToken {
    pub id: String,
    pub name: String,
    pub role: Role,
    pub fingerprint: String,
    pub expires: u64,
    pub issued_by: String,
    /// The issuer's [`User::incarnation`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issuer: Option<String>,
}

impl User {
    /// Tells the user from an earlier one of the same name, and from itself before a reset.
    pub fn incarnation(&self) -> String {
        Fingerprint::of(&self.password_hash).to_string()
    }

    pub fn check_name_and_password(name: &str, password: &str) -> Parsed<()> {
        let is_name =
            (1..=64).contains(&name.len()) && name.chars().all(|c| c.is_alphanumeric() || ".-_@+".contains(c));
        if !is_name {
            return Err(not_a(name, "a user name", "use up to 64 letters, digits and . - _ @ +"));
        }
        if !(8..=1024).contains(&password.chars().count()) {
            return Err(Fault::RangeError.because("the password is too short or too long", "use 8 to 1024 characters"));
        }
        Ok(())
    }

    /// Takes as long for an unknown user as for a known one.
    pub fn has_password(user: Option<&Self>, password: &str) -> bool {
        match user.and_then(|user| PasswordHash::new(&user.password_hash).ok()) {
            Some(hash) => Argon2::default().verify_password(password.as_bytes(), &hash).is_ok(),
            None => {
                let _ = std::hint::black_box(Argon2::default().hash_password(password.as_bytes()));
                false
            }
        }
    }

    pub fn seed(&self, keyring: &Keyring) -> Parsed<Seed> {
        keyring.open(&self.totp_seed).map(Seed)
    }
}

impl Default for Book {
    fn default() -> Self {
        Self { format: FORMAT, users: Vec::new(), tokens: Vec::new(), is_copy: false }
    }
}

impl Book {
    pub fn user(&self, name: &str) -> Option<&User> {
        self.users.iter().find(|user| user.name == name)
    }

    /// Also revokes the user's tokens that could do more than the user now can.
    pub fn set_role(&mut self, name: &str, role: Role) -> anyhow::Result<()> {
        let user = self.users.iter_mut().find(|user| user.name == name);
        user.with_context(|| format!("there is no user {name:?}"))?.role = role;
        self.tokens.retain(|token| token.issued_by != name || token.role <= role);
        Ok(())
    }

    /// Also revokes the tokens that the user issued.
    pub fn remove_user(&mut self, name: &str) -> anyhow::Result<User> {
        let position = self.users.iter().position(|user| user.name == name);
        let position = position.with_context(|| format!("there is no user {name:?}"))?;
        self.tokens.retain(|token| token.issued_by != name);
        Ok(self.users.remove(position))
    }
}
