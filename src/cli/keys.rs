//! `gateway keys`. A running gateway knows each change by the time that the command ends.

use std::io::{self, Write};

use anyhow::{Context, anyhow, bail, ensure};

use super::arguments::{Files, Keys};
use super::{audit, author, read_ledger, state_dir, table};
use crate::admin::auth::Accounts;
use crate::admin::revocations::{self, Chosen, Edit, KeyStatus, Revoked};
use crate::base::clock::Clock;
use crate::base::dates;
use crate::config::change::{self, Draft, EditError, History, NewKey};
use crate::config::{Snapshot, Vault};
use crate::daemon::{Bell, control_runtime};
use crate::identity::clients::Fingerprint;
use crate::identity::sealing::{Keyring, MasterKey};
use crate::store::{Ledger, Store};

pub fn run(command: Keys, out: &mut impl Write) -> anyhow::Result<()> {
    match command {
        Keys::Add { client, tier, expires, signing, files } => {
            let key = NewKey::generate(&client, &tier, signing, expires.as_deref())?;
            let target = format!("{client} {}", Fingerprint::of(&key.api_key));
            edit(&files, "key.add", |draft| draft.add_key(&key).map(|()| target.clone()))?;
            writeln!(out, "{}", key.api_key)?;
            key.signing_secret.iter().try_for_each(|secret| writeln!(out, "signing secret: {secret}"))?;
            writeln!(io::stderr(), "This is the only time that it is shown.")?;
        }
        Keys::List(files) => list(&files.load()?, out)?,
        Keys::Revoke { target, files } => revoke(&target, &files, out)?,
        Keys::Restore { target, files } => restore(&target, &files, out)?,
        Keys::Encrypt(files) => {
            writeln!(out, "rows sealed: {}", edit(&files, "keys.encrypt", |draft| draft.seal_plain_secrets())?)?;
        }
        Keys::RotateMaster(files) => rotate_master(&files, out)?,
    }
    Ok(())
}

/// What `change` returns goes into the audit trail.
fn edit<T: ToString>(
    files: &Files,
    action: &str,
    change: impl Fn(&mut Draft<'_>) -> Result<T, EditError>,
) -> anyhow::Result<T> {
    let snapshot = files.load()?;
    let applied = change::apply(&files.setup(), &snapshot, change, |_, _, _| {}).map_err(told)?;
    audit(state_dir(&snapshot), action, &applied.outcome.to_string());
    ring(&snapshot);
    Ok(applied.outcome)
}

fn revoke(target: &str, files: &Files, out: &mut impl Write) -> anyhow::Result<()> {
    let (snapshot, ledger) = open_ledger(files)?;
    let chosen = Chosen::to_revoke(target, &snapshot).map_err(told)?;
    let Revoked { saved, unedited } =
        chosen.revoke(&ledger, (&author(), ""), Clock::system().now(), |edit| apply(files, &snapshot, edit))?;
    audit(state_dir(&snapshot), "key.revoke", &chosen.to_string());
    announce(files, &snapshot, &ledger);
    if let Some(error) = unedited {
        tracing::warn!("the clients file still shows the key as active: {error}");
    }
    ensure!(saved, "the revocation is not final, because {} cannot be written", state_dir(&snapshot).display());
    Ok(writeln!(out, "revoked: {chosen}")?)
}

fn restore(target: &str, files: &Files, out: &mut impl Write) -> anyhow::Result<()> {
    let ((snapshot, ledger), now) = (open_ledger(files)?, Clock::system().now());
    let chosen = Chosen::to_restore(target, &snapshot, &ledger, now).map_err(told)?;
    if chosen.ids.is_empty() {
        return Ok(writeln!(out, "nothing to restore: no such key of {chosen} is revoked")?);
    }
    let saved = chosen.restore(&snapshot, &ledger, now, |edit| apply(files, &snapshot, edit)).map_err(told)?;
    ensure!(saved, "the revocation stands, because {} cannot be written", state_dir(&snapshot).display());
    audit(state_dir(&snapshot), "key.restore", &chosen.to_string());
    announce(files, &snapshot, &ledger);
    Ok(writeln!(out, "restored: {chosen}")?)
}

/// The configuration, and a ledger that is up to date and saves what is decided.
fn open_ledger(files: &Files) -> anyhow::Result<(Snapshot, Ledger)> {
    let (snapshot, ledger) = (files.load()?, Ledger::default());
    ledger.attach(state_dir(&snapshot), Clock::system().now());
    if snapshot.boot.store.redis.is_none() {
        return Ok((snapshot, ledger));
    }
    announce(files, &snapshot, &ledger);
    Ok((files.load()?, ledger))
}

/// Tells the running gateway, or if there is none to pass the word on, the fleet.
fn announce(files: &Files, snapshot: &Snapshot, ledger: &Ledger) {
    if ring(snapshot) || snapshot.boot.store.redis.is_none() {
        return;
    }
    if let Err(error) = exchange(files, snapshot, ledger) {
        tracing::warn!("other gateways will hear of this once this one runs and reaches Redis: {error:#}");
    }
}

fn exchange(files: &Files, snapshot: &Snapshot, ledger: &Ledger) -> anyhow::Result<()> {
    let clock = Clock::system();
    let store = Store::new(&snapshot.boot.store, &clock);
    control_runtime()?.block_on(async { ledger.exchange(&store.counters().await, clock.now()).await })?;
    revocations::reactivate(&ledger.take_restored(), snapshot, |edit| apply(files, snapshot, edit)).map_err(told)
}

/// Returns once a running gateway has caught up, and says whether one has.
fn ring(snapshot: &Snapshot) -> bool {
    Bell::ring(state_dir(snapshot)).unwrap_or_else(|error| {
        tracing::warn!("a running gateway may take a second to notice, because it could not be asked: {error}");
        false
    })
}

fn apply(files: &Files, snapshot: &Snapshot, edit: Edit<'_>) -> Result<(), EditError> {
    change::apply(&files.setup(), snapshot, edit, |_, _, _| {}).map(drop)
}

/// An [`EditError`] holds a report, which cannot be shared between threads.
fn told(error: EditError) -> anyhow::Error {
    anyhow!("{error}")
}

fn list(snapshot: &Snapshot, out: &mut impl Write) -> io::Result<()> {
    let (ledger, now) = (read_ledger(snapshot), Clock::system().now());
    let rows = snapshot.clients.keys_in_file_order().into_iter().map(|(id, key)| {
        let status = match KeyStatus::of(*id, key, &ledger, now) {
            KeyStatus::Active if key.expires < u64::MAX => format!("until {}", dates::format(key.expires)),
            status => status.to_string(),
        };
        [
            key.client.name.to_string(),
            snapshot.tiers.name(key.client.tier).unwrap_or("").to_owned(),
            status,
            id.to_string(),
        ]
    });
    table::write_titled(out, ["client", "tier", "status", "key id"], rows)
}

/// The old keys stay on the ring until nothing is sealed with them, so stopping at any point loses nothing.
fn rotate_master(files: &Files, out: &mut impl Write) -> anyhow::Result<()> {
    let snapshot = files.load()?;
    let (vault, folder) = (&snapshot.boot.vault, state_dir(&snapshot));
    let (accounts, history, old) =
        (Accounts::new(folder, vault.clone()), History::new(folder, vault.clone()), vault.keyring()?);
    accounts.verify()?;
    history
        .versions()
        .iter()
        .try_for_each(|kept| history.contents(kept.version).map(drop))
        .context("the history cannot be opened")?;
    let keyring = match vault.variable {
        Some(_) if old.0.len() < 2 => {
            bail!("put the new key before the old one, as {}=NEW,OLD, and run this again", Vault::VARIABLE)
        }
        Some(_) => old,
        None => Keyring([vec![MasterKey::generate()], old.0].concat()),
    };
    if vault.variable.is_none() {
        vault.store(&keyring.0)?;
    }
    edit(files, "master_key.rotate", |draft| draft.reseal(&keyring).map(|()| ""))?;
    accounts.reseal(&keyring)?;
    history.reseal(&keyring)?;
    if vault.variable.is_some() {
        return Ok(writeln!(
            out,
            "Everything is sealed with the first key in {}. Drop the others, and any master.key file.",
            Vault::VARIABLE
        )?);
    }
    vault.store(&keyring.0[..1])?;
    Ok(writeln!(out, "Everything is sealed with the new key in {}. Back it up.", vault.file.display())?)
}
