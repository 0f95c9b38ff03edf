//! `admins.json`: users and automation tokens. The daemon and `gateway admin` both change it, under a lock.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, ensure};
use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use serde::{Deserialize, Serialize};

use super::{Role, Seed};
use crate::base::files;
use crate::base::invalid::{Fault, Parsed, not_a};
use crate::config::Vault;
use crate::identity::sealing::Keyring;

const FORMAT: u32 = 1;

#[derive(Clone, Serialize, Deserialize)]
pub struct Book {
    format: u32,
    pub users: Vec<User>,
    pub tokens: Vec<AutomationToken>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct User {
    pub name: String,
    pub role: Role,
    /// Argon2id. Its salt is new on every reset, so it also tells whether a session is from before one.
    pub password_hash: String,
    /// Sealed.
    totp_seed: String,
    /// No code of this step or an earlier one works again.
    pub last_totp_step: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct AutomationToken {
    pub id: String,
    pub name: String,
    pub role: Role,
    pub fingerprint: String,
    pub expires: u64,
    pub issued_by: String,
}

impl User {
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

impl Book {
    pub fn user(&self, name: &str) -> Option<&User> {
        self.users.iter().find(|user| user.name == name)
    }

    /// Also revokes the tokens that the user issued.
    pub fn remove_user(&mut self, name: &str) -> anyhow::Result<User> {
        let position = self.users.iter().position(|user| user.name == name);
        let position = position.with_context(|| format!("there is no user {name:?}"))?;
        self.tokens.retain(|token| token.issued_by != name);
        Ok(self.users.remove(position))
    }
}

pub struct Accounts {
    path: PathBuf,
    pub vault: Vault,
}

impl Accounts {
    pub fn new(state_dir: &Path, vault: Vault) -> Self {
        Self { path: state_dir.join("admins.json"), vault }
    }

    pub fn read(&self) -> anyhow::Result<Book> {
        let unusable =
            || format!("{} cannot be read; restore it, or remove it and add the users again", self.path.display());
        let Some(bytes) = files::read(&self.path).with_context(unusable)? else {
            return Ok(Book { format: FORMAT, users: Vec::new(), tokens: Vec::new() });
        };
        let book: Book = serde_json::from_slice(&bytes).with_context(unusable)?;
        ensure!(book.format == FORMAT, "{} was written by a newer gateway", self.path.display());
        Ok(book)
    }

    /// When the file was last written, which takes a user. It shows one who has come and gone meanwhile.
    pub fn last_change(&self) -> Option<SystemTime> {
        std::fs::metadata(&self.path).and_then(|file| file.modified()).ok()
    }

    /// Fails if the master key does not open every user's seed.
    pub fn verify(&self) -> anyhow::Result<()> {
        let (book, keyring) = (self.read()?, self.vault.keyring()?);
        let opened = book.users.iter().try_for_each(|user| user.seed(&keyring).map(drop));
        opened.with_context(|| format!("{} cannot be opened", self.path.display()))
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut Book) -> anyhow::Result<T>) -> anyhow::Result<T> {
        let unwritable = || format!("cannot write {}", self.path.display());
        let lock = files::open_to_append(&self.path.with_extension("lock")).with_context(unwritable)?;
        lock.lock()?;
        let mut book = self.read()?;
        let outcome = change(&mut book)?;
        files::write(&self.path, &serde_json::to_vec_pretty(&book)?).with_context(unwritable)?;
        Ok(outcome)
    }

    /// Adds a user to `book`, which the caller has from [`Self::change`].
    pub fn enrol(
        &self,
        book: &mut Book,
        (name, role): (&str, Role),
        password: &str,
        seed: &Seed,
    ) -> anyhow::Result<()> {
        User::check_name_and_password(name, password)?;
        ensure!(book.user(name).is_none(), "the user {name:?} exists; `gateway admin reset` gives it a new password");
        // Or a missing master key would be replaced by a new one that opens only this user.
        let keyring = self.vault.keyring()?;
        book.users.iter().try_for_each(|user| user.seed(&keyring).map(drop))?;
        let password_hash = Argon2::default().hash_password(password.as_bytes())?.to_string();
        let totp_seed = self.vault.keyring_for_sealing()?.seal(&seed.0)?;
        book.users.push(User { name: name.to_owned(), role, password_hash, totp_seed, last_totp_step: 0 });
        Ok(())
    }

    pub fn reseal(&self, keyring: &Keyring) -> anyhow::Result<()> {
        if self.read()?.users.is_empty() {
            return Ok(());
        }
        let reseal = |user: &mut User| keyring.reseal_within(&user.totp_seed).map(|sealed| user.totp_seed = sealed);
        self.change(|book| Ok(book.users.iter_mut().try_for_each(reseal)?))
    }
}
