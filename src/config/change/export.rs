//! Folds a fleet's records into copies of the files.

use std::path::{Path, PathBuf};

use super::draft::Draft;
use super::editor::{EditError, Edited, Editor};
use crate::base::{Map, files};
use crate::config::format::{Row, RowChange, Schema, Values};
use crate::config::records::{Record, Topic};
use crate::config::{FileKind, Setup, Sources, read};
use crate::identity::clients::Fingerprint;
use crate::identity::networks;

/// `records` are those in force, oldest first. Returns the files that it wrote in `folder`.
pub fn export(setup: &Setup, records: &[Record], revoked: &[Fingerprint], folder: &Path) -> Edited<Vec<PathBuf>> {
    let (snapshot, report) = read::load(setup, &Sources::default());
    let snapshot = snapshot.ok_or(EditError::Invalid(report))?;
    let mut draft = Draft::new(setup, &snapshot);
    let of = |topic| records.iter().filter(move |record| record.topic == topic);
    // Tiers are changed together, since one alone may break their order.
    let tiers: Vec<_> = of(Topic::Tier).map(|record| (&*record.name, windows(record))).collect();
    draft.set_tiers(&tiers)?;
    for cells in of(Topic::Contact).filter_map(|record| record.cells.as_ref()) {
        draft.set_contact_email(cells.get("email").map_or("", String::as_str))?;
    }
    for record in of(Topic::Policy) {
        match values(record) {
            Some(values) => draft.put_policy(&record.name, &values)?,
            None => draft.delete_policy(&record.name).or_else(|error| match error {
                EditError::NotFound(_) => Ok(()),
                other => Err(other),
            })?,
        }
    }
    let key_ids: Map<usize, String> =
        snapshot.clients.keys.iter().map(|(id, key)| (key.line as usize, id.to_string())).collect();
    let network = |row: &Row<'_>| networks::parse(row.text("ip_or_cidr")?).ok().map(networks::format);
    fold(&mut draft, of(Topic::Key).collect(), |row| key_ids.get(&row.line).cloned())?;
    fold(&mut draft, of(Topic::Allowlist).collect(), network)?;
    fold(&mut draft, of(Topic::Blocklist).collect(), network)?;
    fold(&mut draft, of(Topic::Message).collect(), |row| row.text("block_type").map(str::to_lowercase))?;
    draft.set_keys_active(revoked, false)?;
    draft.load()?;

    let mut written = Vec::new();
    for path in FileKind::ALL.map(|kind| draft.path(kind)) {
        let Some(bytes) = draft.read(path)? else { continue };
        let inside =
            path.strip_prefix(setup.path("")).ok().filter(|inside| inside.is_relative() && !inside.starts_with(".."));
        let copy = folder.join(inside.or(path.file_name().map(Path::new)).unwrap_or(path));
        std::fs::create_dir_all(files::folder_of(&copy))
            .and_then(|()| files::write(&copy, &bytes))
            .map_err(|error| EditError::Unwritable(format!("cannot write {}: {error}", copy.display())))?;
        written.push(copy);
    }
    Ok(written)
}

fn windows(record: &Record) -> Vec<(&'static str, Option<i64>)> {
    let limit = |window: &str| record.cells.as_ref()?.get(window)?.parse().ok();
    read::TIER_WINDOWS.iter().map(|(window, _)| (*window, limit(window))).collect()
}

/// A key's record says only what it changes. Any other says all of its row.
fn values(record: &Record) -> Option<Values> {
    let cells = record.cells.as_ref()?;
    let value = |column: &&'static str| match cells.get(*column) {
        None if record.topic == Topic::Key => None,
        text => Some((*column, text.cloned().unwrap_or_default())),
    };
    Some(Schema::of(record.topic.files()[0]).columns.iter().filter_map(value).collect())
}

/// Edits one CSV file for all of its records at once. `name` says which thing a row is.
fn fold(draft: &mut Draft<'_>, records: Vec<&Record>, name: impl Fn(&Row<'_>) -> Option<String>) -> Edited {
    let Some(kind) = records.first().map(|record| record.topic.files()[0]) else { return Ok(()) };
    let by_name: Map<&str, _> =
        records.iter().map(|record| (&*record.name, (*record, std::cell::Cell::new(false)))).collect();
    let change = |row: &Row<'_>| match name(row).and_then(|name| by_name.get(&*name)) {
        Some((record, is_met)) if !is_met.replace(true) => values(record).map_or(RowChange::Remove, RowChange::Set),
        Some(_) => RowChange::Remove,
        None => RowChange::Keep,
    };
    let is_whole =
        |values: &Values| Schema::of(kind).required.iter().all(|column| values.iter().any(|(own, _)| own == column));
    let unmet = records.iter().filter(|record| !by_name[&*record.name].1.get());
    draft
        .edit_and_add_rows(kind, change, |_| unmet.filter_map(|record| values(record)).filter(is_whole).collect())
        .map(drop)
}
