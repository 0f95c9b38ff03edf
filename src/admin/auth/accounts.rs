//! Where users and automation tokens are kept: in `admins.json`, which the daemon and `gateway admin` both change under a
//! lock, or with the fleet.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, ensure};
use argon2::Argon2;
use argon2::password_hash::PasswordHasher;

use super::book::{Book, FORMAT, User};
use super::{Role, Seed, shared};
use crate::base::files;
use crate::config::Vault;
use crate::fleet::Register;
use crate::identity::sealing::Keyring;

pub struct Accounts {
    path: PathBuf,
    pub vault: Vault,
    register: Option<Arc<Register>>,
}

impl Accounts {
    pub fn new(state_dir: &Path, vault: Vault) -> Self {
        Self { path: state_dir.join("admins.json"), vault, register: None }
    }

    pub fn in_fleet(self, register: Option<Arc<Register>>) -> Self {
        Self { register, ..self }
    }

    /// `None` also for a gateway that has not joined its fleet, so that its own users can log in and see why.
    pub fn fleet(&self) -> Option<&Register> {
        self.register.as_deref().filter(|register| register.is_member())
    }

    pub fn read(&self) -> anyhow::Result<Book> {
        self.fleet().map_or_else(|| self.read_file(), |register| Ok(shared::read(register)))
    }

    /// Gives the fleet the file's accounts, without overwriting any of its own.
    pub fn bring_along(&self) -> anyhow::Result<()> {
        let own = self.read_file()?;
        let Some(register) = self.fleet().filter(|_| !own.is_copy) else { return Ok(()) };
        let (left, kept) = (shared::bring_along(register, own)?, self.path.with_added_extension("before-fleet"));
        if !left.is_empty() {
            tracing::warn!("for the users {left:?} the fleet's word stands, and not that of {}", self.path.display());
        }
        if !left.is_empty() && !kept.exists() {
            std::fs::copy(&self.path, kept)?;
        }
        Ok(())
    }

    /// Keeps the file like the fleet's accounts, for the day when this gateway leaves.
    pub fn save_copy(&self) -> anyhow::Result<()> {
        self.change_file(|book| self.read().map(|shared| *book = Book { is_copy: true, ..shared }))
    }

    fn read_file(&self) -> anyhow::Result<Book> {
        let unusable =
            || format!("{} cannot be read; restore it, or remove it and add the users again", self.path.display());
        let Some(bytes) = files::read(&self.path).with_context(unusable)? else {
            return Ok(Book::default());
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
        let Some(register) = self.fleet() else { return self.change_file(change) };
        let before = shared::read(register);
        let mut after = before.clone();
        let outcome = change(&mut after)?;
        shared::write(register, &before, &after)?;
        Ok(outcome)
    }

    fn change_file<T>(&self, change: impl FnOnce(&mut Book) -> anyhow::Result<T>) -> anyhow::Result<T> {
        let unwritable = || format!("cannot write {}", self.path.display());
        let lock = files::open_to_append(&self.path.with_extension("lock")).with_context(unwritable)?;
        lock.lock()?;
        let mut book = Book { is_copy: false, ..self.read_file()? };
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
