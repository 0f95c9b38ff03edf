//! How each change is made to the files.

use std::collections::HashSet;
use std::sync::Arc;

use ipnet::IpNet;
use toml_edit::{DocumentMut, InlineTable, Item, TableLike, Value};

use super::draft::Draft;
use super::editor::{EditError, Edited, Editor, NewKey, policy_row};
use super::history::Contents;
use super::reseal::reseal_file;
use crate::base::dates;
use crate::config::format::{Row, RowChange, Text, Values};
use crate::config::{Definition, FileKind, read};
use crate::identity::clients::Fingerprint;
use crate::identity::networks;
use crate::identity::sealing::{self, Keyring};

const SECRET_COLUMNS: [&str; 2] = ["api_key", "signing_secret"];

impl Editor for Draft<'_> {
    fn add_to_list(
        &mut self,
        list: FileKind,
        network: IpNet,
        description: &str,
        expires: Option<u64>,
        now: u64,
    ) -> Edited {
        let mut details = vec![("expires", expires.map(dates::format).unwrap_or_default())];
        details.extend((!description.is_empty()).then(|| ("description", description.to_owned())));
        let entry = [("ip_or_cidr", networks::format(network)), ("added_date", dates::format(now)[..10].to_owned())];
        let update =
            |row: &Row<'_>| if lists(row, network) { RowChange::Set(details.clone()) } else { RowChange::Keep };
        self.edit_rows(list, update, Some(details.iter().cloned().chain(entry).collect())).map(drop)
    }

    fn remove_from_list(&mut self, list: FileKind, network: IpNet) -> Edited {
        let removed =
            self.edit_rows(list, |row| if lists(row, network) { RowChange::Remove } else { RowChange::Keep }, None)?;
        let listed = if list == FileKind::Allowlist { &self.current.allowlist } else { &self.current.blocklist };
        let mut span_line = None;
        if listed.get(network).is_some() {
            let note = |row: &Row<'_>| {
                let span = row.text("ip_or_cidr").and_then(networks::parse_span);
                span_line = span_line.or(span.filter(|ranges| ranges.contains(&network)).map(|_| row.line));
                RowChange::Keep
            };
            self.edit_rows(list, note, None)?;
        }
        match span_line {
            Some(line) => Err(EditError::Unwritable(format!(
                "{network} is only a part of line {line} of {}; change that line by hand",
                self.path(list).display()
            ))),
            None if removed == 0 => Err(EditError::not_listed(network)),
            None => Ok(()),
        }
    }

    fn put_policy(&mut self, id: &str, fields: &Values) -> Edited {
        let values = policy_row(id, fields);
        match self.locate_policy(id)? {
            Some((definition, position)) => self.change_policy(&definition, position, Some(values)),
            None => self.edit_rows(FileKind::Policies, |_| RowChange::Keep, Some(values)).map(drop),
        }
    }

    fn delete_policy(&mut self, id: &str) -> Edited {
        let (definition, position) = self.locate_policy(id)?.ok_or_else(|| EditError::no_policy(id))?;
        self.change_policy(&definition, position, None)
    }

    fn set_tier(&mut self, name: &str, limits: &[(&'static str, Option<i64>)]) -> Edited {
        self.set_tiers(&[(name, limits.to_vec())])
    }

    fn set_contact_email(&mut self, email: &str) -> Edited {
        self.edit_settings(|document| set_value(document.as_table_mut(), "contact_email", literal(email)))
    }

    fn set_message(&mut self, kind: &str, values: Option<&Values>) -> Edited {
        let change = |row: &Row<'_>| match row.text("block_type") {
            Some(own) if own.to_lowercase() == kind => values.cloned().map_or(RowChange::Remove, RowChange::Set),
            _ => RowChange::Keep,
        };
        let row = values.map(|values| values.iter().cloned().chain([("block_type", kind.to_owned())]).collect());
        self.edit_rows(FileKind::Messages, change, row).map(drop)
    }

    fn add_key(&mut self, key: &NewKey) -> Edited {
        // Loading first shows a wrong or missing master key, before a new one could be made in its place.
        self.load()?.tiers.find(&key.tier)?;
        let row = key.row(&self.current.boot.vault)?;
        self.edit_rows(FileKind::Clients, |_| RowChange::Keep, Some(row)).map(drop)
    }

    fn change_keys(&mut self, ids: &[Fingerprint], values: &Values) -> Edited {
        let keys = self.load()?.clients.keys;
        let lines: HashSet<usize> = ids.iter().filter_map(|id| keys.get(id)).map(|key| key.line as usize).collect();
        let set =
            |row: &Row<'_>| if lines.contains(&row.line) { RowChange::Set(values.clone()) } else { RowChange::Keep };
        self.edit_rows(FileKind::Clients, set, None).map(drop)
    }

    fn set_keys_active(&mut self, ids: &[Fingerprint], active: bool) -> Edited {
        let keys = self.load()?.clients.keys;
        let differs = |id: &Fingerprint| keys.get(id).is_some_and(|key| key.active != active);
        self.change_keys(&Vec::from_iter(ids.iter().copied().filter(differs)), &vec![("active", active.to_string())])
    }
}

/// A tier's name, and windows with their limits.
type TierChange<'a> = (&'a str, Vec<(&'static str, Option<i64>)>);

impl Draft<'_> {
    pub(super) fn set_tiers(&mut self, changes: &[TierChange<'_>]) -> Edited {
        let tiers = self.load()?.tiers.clone();
        changes.iter().try_for_each(|(name, limits)| {
            tiers.find(name).map_err(|invalid| EditError::NotFound(invalid.to_string()))?;
            self.edit_settings(|document| {
                // Once present the table is the whole list, so the built-in tiers are written out with it.
                let table = document.entry("tiers").or_insert_with(|| {
                    let limits = |rates: &[crate::limit::Rate]| -> InlineTable {
                        rates.iter().map(|rate| (rate.window.to_string(), rate.limit as i64)).collect()
                    };
                    Item::Table(tiers.0.iter().map(|tier| (&tier.name, limits(&tier.rates))).collect())
                });
                let mut entries = table.as_table_like_mut().into_iter().flat_map(TableLike::iter_mut);
                let Some((_, tier)) = entries.find(|(key, _)| key.trim().to_lowercase() == name.to_lowercase()) else {
                    return;
                };
                if let Some(table) = tier.as_table_like_mut() {
                    limits.iter().for_each(|(window, limit)| set_value(table, window, limit.map(Value::from)));
                }
                if let Some(inline) = tier.as_inline_table_mut() {
                    inline.fmt();
                }
            })
        })
    }

    /// Seals hand-typed keys and secrets, and gives policies a key's id in place of the key. Returns the rows changed.
    pub fn seal_plain_secrets(&mut self) -> Edited<usize> {
        self.seal_all_but(&HashSet::new())
    }

    /// Seals every sealed value afresh with the keyring's first key, in every file that the configuration reads.
    pub fn reseal(&mut self, keyring: &Keyring) -> Edited {
        for path in self.paths_read()? {
            let bytes = self.read(&path)?.unwrap_or_default();
            self.replace(&path, Some(Arc::new(reseal_file(&bytes, keyring)?)))?;
        }
        Ok(())
    }

    /// Puts back the files of an earlier version, where that version's settings said they were.
    pub(super) fn restore(&mut self, contents: Contents) -> Edited {
        self.replace(self.path(FileKind::Settings), contents[0].clone())?;
        let paths = read::paths(self.setup, contents[0].as_deref().map_or(&[], Vec::as_slice));
        paths.iter().zip(contents).try_for_each(|(path, content)| self.replace(path, content))
    }

    /// Like [`Self::restore`], but writes no secret in plain text that is not so on disk now.
    pub(super) fn restore_sealed(&mut self, contents: Contents) -> Edited {
        let plain = self.plain_secrets();
        self.restore(contents)?;
        self.seal_all_but(&plain).map(drop)
    }

    /// A file that cannot be read shows none.
    fn plain_secrets(&mut self) -> HashSet<String> {
        let mut found = HashSet::new();
        for (kind, columns) in [(FileKind::Clients, &SECRET_COLUMNS[..]), (FileKind::Policies, &["api_key"])] {
            let note = |row: &Row<'_>| {
                found.extend(columns.iter().filter_map(|name| row.text(name)).map(str::to_owned));
                RowChange::Keep
            };
            let _ = self.edit_rows(kind, note, None);
        }
        found.extend(self.keys_in_settings());
        found.retain(|secret| is_plain(secret));
        found
    }

    /// What the policies in the settings file have for `api_key`, unless it comes from a variable.
    fn keys_in_settings(&self) -> Vec<String> {
        let bytes = self.read(self.path(FileKind::Settings)).ok().flatten().unwrap_or_default();
        let Some(mut document) = Text::decode(&bytes).ok().and_then(|text| text.content.parse().ok()) else {
            return Vec::new();
        };
        let keys = policy_tables(&mut document).into_iter().filter_map(|table| table.get("api_key")?.as_str());
        keys.filter(|key| !key.contains("${")).map(str::to_owned).collect()
    }

    fn seal_all_but(&mut self, spared: &HashSet<String>) -> Edited<usize> {
        self.load()?;
        let keyring = self.current.boot.vault.keyring_for_sealing()?;
        let is_due = |text: &str| is_plain(text) && !spared.contains(text);
        let due = |row: &Row<'_>, name| row.text(name).filter(|text| is_due(text)).map(str::to_owned);
        let set = |values: Values| if values.is_empty() { RowChange::Keep } else { RowChange::Set(values) };
        let seal = |row: &Row<'_>| {
            let sealed = |name| Some((name, keyring.seal(due(row, name)?.as_bytes()).ok()?));
            set(SECRET_COLUMNS.into_iter().filter_map(sealed).collect())
        };
        let mut changed = self.edit_rows(FileKind::Clients, seal, None)?;
        let hash = |row: &Row<'_>| {
            set(due(row, "api_key").map(|key| ("api_key", Fingerprint::of(key).to_string())).into_iter().collect())
        };
        changed += self.edit_rows(FileKind::Policies, hash, None)?;
        let keys: HashSet<String> = self.keys_in_settings().into_iter().filter(|key| is_due(key)).collect();
        if keys.is_empty() {
            return Ok(changed);
        }
        self.edit_settings(|document| {
            for table in policy_tables(document) {
                let key = table.get("api_key").and_then(Item::as_str).filter(|key| keys.contains(*key));
                if let Some(id) = key.map(Fingerprint::of) {
                    set_value(table, "api_key", literal(&id.to_string()));
                    changed += 1;
                }
            }
        })?;
        Ok(changed)
    }

    /// The policy's row, and its place among the policies of its file.
    fn locate_policy(&self, id: &str) -> Edited<Option<(Definition, usize)>> {
        let definitions = &self.load()?.definitions;
        let Some(at) = definitions.iter().position(|definition| definition.id == id) else { return Ok(None) };
        let position = definitions[..at].iter().filter(|earlier| earlier.file == definitions[at].file).count();
        Ok(Some((definitions[at].clone(), position)))
    }

    fn change_policy(&mut self, definition: &Definition, position: usize, values: Option<Values>) -> Edited {
        match (definition.file, values) {
            (None, _) => Err(EditError::from_flag()),
            (Some(FileKind::Settings), None) => self.edit_settings(|document| match &mut document["policy"] {
                Item::ArrayOfTables(tables) => drop(tables.remove(position)),
                other => drop(other.as_array_mut().map(|tables| tables.remove(position))),
            }),
            (Some(FileKind::Settings), Some(values)) => self.edit_settings(|document| {
                let Some(table) = policy_tables(document).into_iter().nth(position) else { return };
                // A field that still says the same keeps its spelling, and any variable in it.
                let is_unchanged =
                    |(name, text): &(&str, String)| definition.fields.iter().any(|old| old.0 == *name && old.1 == text);
                for (name, text) in values.iter().filter(|field| !is_unchanged(field)) {
                    set_value(table, name, literal(text));
                }
            }),
            (Some(file), values) => {
                let change = |row: &Row<'_>| match row.line == definition.line {
                    true => values.clone().map_or(RowChange::Remove, RowChange::Set),
                    false => RowChange::Keep,
                };
                self.edit_rows(file, change, None).map(drop)
            }
        }
    }
}

fn is_plain(secret: &str) -> bool {
    !matches!(secret, "" | "*")
        && !sealing::is_sealed(secret)
        && Fingerprint::of_key_or_id(secret).to_string() != secret
}

fn lists(row: &Row<'_>, network: IpNet) -> bool {
    row.text("ip_or_cidr")
        .is_some_and(|text| networks::parse(text) == Ok(network) || networks::parse_span(text) == Some(vec![network]))
}

fn policy_tables(document: &mut DocumentMut) -> Vec<&mut dyn TableLike> {
    match document.as_table_mut().get_mut("policy") {
        Some(Item::ArrayOfTables(tables)) => tables.iter_mut().map(|table| table as _).collect(),
        Some(Item::Value(Value::Array(items))) => {
            items.iter_mut().filter_map(|item| Some(item.as_inline_table_mut()? as _)).collect()
        }
        _ => Vec::new(),
    }
}

/// Text from the API must not be able to name a variable, or it could read the gateway's environment.
fn literal(text: &str) -> Option<Value> {
    (!text.is_empty()).then(|| text.replace("${", "$${").into())
}

/// Keeps the comments around a value that is there already. `None` removes the key.
fn set_value(table: &mut dyn TableLike, key: &str, value: Option<Value>) {
    match (table.get_mut(key).and_then(Item::as_value_mut), value) {
        (Some(old), Some(mut new)) => {
            *new.decor_mut() = old.decor().clone();
            *old = new;
        }
        (None, Some(new)) => drop(table.insert(key, Item::Value(new))),
        (_, None) => drop(table.remove(key)),
    }
}
