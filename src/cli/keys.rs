//! `gateway keys`. A running gateway knows each change by the time that the command ends.

use std::io::{self, Write};

use anyhow::{Context, bail, ensure};

use super::arguments::{Files, Keys};
use super::fleet::Visit;
use super::key_desk::{Desk, ring, told};
use super::{audit, author, read_ledger, state_dir, table};
use crate::admin::auth::Accounts;
use crate::admin::revocations::{Chosen, Edit, KeyStatus, Revoked};
use crate::base::clock::Clock;
use crate::base::dates;
use crate::config::change::{self, Draft, EditError, History, NewKey};
use crate::config::{Snapshot, Vault, read};
use crate::identity::clients::Fingerprint;
use crate::identity::sealing::{Keyring, MasterKey};

pub fn run(command: Keys, out: &mut impl Write) -> anyhow::Result<()> {
    match command {
        Keys::Add { client, tier, expires, signing, files } => {
            let key = NewKey::generate(&client, &tier, signing, expires.as_deref())?;
            let target = format!("{client} {}", Fingerprint::of(&key.api_key));
            let desk = Desk::open(&files)?;
            desk.change("key.add", &|editor| editor.add_key(&key)).map_err(told)?;
            desk.record("key.add", &target);
            writeln!(out, "{}", key.api_key)?;
            key.signing_secret.iter().try_for_each(|secret| writeln!(out, "signing secret: {secret}"))?;
            writeln!(io::stderr(), "This is the only time that it is shown.")?;
        }
        Keys::List(files) => list(&Desk::open(&files)?.snapshot, out)?,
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
    let snapshot = read::load_usable(&files.setup())?;
    let applied = change::apply(&files.setup(), &snapshot, change, |_, _, _| {}).map_err(told)?;
    audit(state_dir(&snapshot), action, &applied.outcome.to_string());
    ring(&snapshot);
    Ok(applied.outcome)
}

fn revoke(target: &str, files: &Files, out: &mut impl Write) -> anyhow::Result<()> {
    let (desk, action) = (Desk::open(files)?.with_ledger()?, "key.revoke");
    let chosen = Chosen::named(target, &desk.snapshot).map_err(told)?;
    // A fleet has the ledger in common, so no row need say it again.
    let edit_row = |edit: Edit<'_>| if desk.is_fleet() { Ok(()) } else { desk.change(action, edit) };
    let Revoked { saved, unedited } = chosen.revoke(&desk.ledger, (&author(), ""), Clock::system().now(), edit_row)?;
    desk.record(action, &chosen.to_string());
    if let Some(error) = unedited {
        tracing::warn!("the clients file still shows the key as active: {error}");
    }
    ensure!(saved, "the revocation is not final, because {} cannot be written", state_dir(&desk.snapshot).display());
    Ok(writeln!(out, "revoked: {chosen}")?)
}

fn restore(target: &str, files: &Files, out: &mut impl Write) -> anyhow::Result<()> {
    let (desk, action, now) = (Desk::open(files)?.with_ledger()?, "key.restore", Clock::system().now());
    let chosen = Chosen::to_restore(target, &desk.snapshot, &desk.ledger, now).map_err(told)?;
    if chosen.ids.is_empty() {
        return Ok(writeln!(out, "nothing to restore: no such key of {chosen} is revoked")?);
    }
    let saved = chosen.restore(&desk.snapshot, &desk.ledger, now, |edit| desk.change(action, edit)).map_err(told)?;
    ensure!(saved, "the revocation stands, because {} cannot be written", state_dir(&desk.snapshot).display());
    desk.record(action, &chosen.to_string());
    Ok(writeln!(out, "restored: {chosen}")?)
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
    if let Some(objection) = vault.objection_to_a_new_key().filter(|_| old.0.is_empty()) {
        return Err(objection.into());
    }
    accounts.verify()?;
    let visit = Visit::begin(files)?;
    if let Some(visit) = &visit {
        ensure!(
            vault.variable.is_some(),
            "a fleet's key is rotated through {}, as docs/fleet.md tells",
            Vault::VARIABLE
        );
        ensure!(visit.is_synced, "the fleet's records cannot be sealed afresh while Redis does not answer");
    }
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
    if let Some(visit) = &visit {
        visit.register.reseal(&keyring)?;
        visit.register.sync().context("not all of the fleet's records have reached Redis; run this again")?;
    }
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
