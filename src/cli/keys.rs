//! `gateway keys`. A running gateway picks the changes up as it does any saved file.

use std::io::{self, Write};

use anyhow::{Context, bail};

use super::arguments::{Files, Keys};
use super::{audit, state_dir, table};
use crate::admin::auth::Accounts;
use crate::base::clock::Clock;
use crate::base::dates;
use crate::config::change::{self, Draft, EditError, History, NewKey};
use crate::config::{Snapshot, Vault};
use crate::identity::clients::Fingerprint;
use crate::identity::sealing::{Keyring, MasterKey};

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
        Keys::Revoke { target, files } => {
            writeln!(out, "revoked: {}", edit(&files, "key.revoke", |draft| draft.revoke_keys(&target))?)?;
        }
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
    let applied =
        change::apply(&files.setup(), &snapshot, change, |_, _, _| {}).map_err(|error| anyhow::anyhow!("{error}"))?;
    audit(state_dir(&snapshot), action, &applied.outcome.to_string());
    Ok(applied.outcome)
}

fn list(snapshot: &Snapshot, out: &mut impl Write) -> io::Result<()> {
    let rows = snapshot.clients.keys_in_file_order().into_iter().map(|(id, key)| {
        let status = match key.expires {
            _ if !key.active => "revoked".to_owned(),
            u64::MAX => "active".to_owned(),
            expires if expires <= Clock::system().now() => "expired".to_owned(),
            expires => format!("until {}", dates::format(expires)),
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
