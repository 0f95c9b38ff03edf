//! How each change is made to a fleet's records.

use ipnet::IpNet;

use super::editor::{EditError, Edited, Editor, NewKey, policy_row};
use crate::base::dates;
use crate::base::invalid::Fault;
use crate::config::format::Values;
use crate::config::records::{Cells, Change, Record, Records, Topic};
use crate::config::{FileKind, ListEntry, Snapshot};
use crate::identity::clients::{ApiKey, Fingerprint};
use crate::identity::networks;

/// As in a CSV file, so that every record can be exported.
const MAX_CELL_BYTES: usize = 64 << 10;

/// An edit's changes so far, none of which is validated or in force yet.
pub struct Proposal<'a> {
    current: &'a Snapshot,
    records: &'a Records,
    now: u64,
    pub(super) changes: Vec<Change>,
}

impl<'a> Proposal<'a> {
    pub(super) fn new(current: &'a Snapshot, records: &'a Records, now: u64) -> Self {
        Self { current, records, now, changes: Vec::new() }
    }

    /// Puts back what a record once said, or with `None` leaves the thing to the files.
    pub fn restore(&mut self, topic: Topic, name: &str, earlier: Option<&Record>) {
        let after = earlier.map(|earlier| Record { time: self.now, ..earlier.clone() });
        let before = self.records.get(&topic.subject(name)).map(|held| held.record.clone());
        self.changes.retain(|change| (change.topic, &*change.name) != (topic, name));
        if before.is_some() || after.is_some() {
            self.changes.push(Change { topic, name: name.to_owned(), before, after });
        }
    }

    fn in_force(&self, topic: Topic, name: &str) -> Option<&'a Record> {
        self.records.get(&topic.subject(name)).filter(|held| !held.has_lapsed()).map(|held| &held.record)
    }

    /// Of two values for one column the later counts. `None` removes the thing.
    fn set(&mut self, topic: Topic, name: &str, values: Option<Values>) -> Edited {
        self.set_above(Cells::new(), topic, name, values)
    }

    fn set_above(&mut self, mut cells: Cells, topic: Topic, name: &str, values: Option<Values>) -> Edited {
        for (column, text) in values.iter().flatten() {
            if text.len() > MAX_CELL_BYTES || text.contains('\0') {
                let cause = format!("the new {column} is over 64 KiB or holds a NUL character");
                return Err(Fault::RangeError.because(cause, "use plainer or shorter text").into());
            }
            cells.insert((*column).to_owned(), text.trim().to_owned());
        }
        // An empty cell of a key's record hides its row's.
        cells.retain(|_, text| !text.is_empty() || topic == Topic::Key);
        let since = self.in_force(topic, name).map_or(self.now, |record| record.since);
        let record =
            Record { topic, name: name.to_owned(), cells: values.map(|_| cells), base: None, time: self.now, since };
        self.restore(topic, name, Some(&record));
        Ok(())
    }

    /// A record that a row has overruled here may be all that another gateway has of the key, so it stays whole.
    fn cells_to_keep(&self, name: &str, key: &ApiKey) -> Cells {
        let Some(held) = self.records.get(&Topic::Key.subject(name)) else { return Cells::new() };
        let mut cells = held.record.cells.clone().unwrap_or_default();
        if held.has_lapsed() && cells.contains_key("api_key") {
            let as_in_force = [
                ("client_name", key.client.name.to_string()),
                ("tier", self.current.tiers.name(key.client.tier).unwrap_or_default().to_owned()),
                ("expires", if key.expires == u64::MAX { String::new() } else { dates::format(key.expires) }),
                ("active", key.active.to_string()),
            ];
            cells.extend(as_in_force.map(|(column, text)| (column.to_owned(), text)));
        } else if held.has_lapsed() {
            cells.clear();
        }
        cells
    }

    fn listed(&self, list: FileKind, network: IpNet) -> Option<&'a ListEntry> {
        if list == FileKind::Allowlist { &self.current.allowlist } else { &self.current.blocklist }.get(network)
    }
}

impl Editor for Proposal<'_> {
    fn add_to_list(
        &mut self,
        list: FileKind,
        network: IpNet,
        description: &str,
        expires: Option<u64>,
        now: u64,
    ) -> Edited {
        let (known, name) = (self.listed(list, network), networks::format(network));
        let description = known.filter(|_| description.is_empty()).map_or(description, |entry| &entry.description);
        let values = vec![
            ("ip_or_cidr", name.clone()),
            ("description", description.to_owned()),
            ("added_date", dates::format(now)[..10].to_owned()),
            ("expires", expires.map(dates::format).unwrap_or_default()),
        ];
        self.set(Topic::of_list(list), &name, Some(values))
    }

    fn remove_from_list(&mut self, list: FileKind, network: IpNet) -> Edited {
        self.listed(list, network).ok_or_else(|| EditError::not_listed(network))?;
        self.set(Topic::of_list(list), &networks::format(network), None)
    }

    fn put_policy(&mut self, id: &str, fields: &Values) -> Edited {
        if self.current.definitions.iter().any(|definition| definition.id == id && definition.file.is_none()) {
            return Err(EditError::from_flag());
        }
        self.set(Topic::Policy, id, Some(policy_row(id, fields)))
    }

    fn delete_policy(&mut self, id: &str) -> Edited {
        // A record that this gateway has refused can be deleted too.
        let is_recorded = self.in_force(Topic::Policy, id).is_some_and(|record| record.cells.is_some());
        match self.current.definitions.iter().find(|definition| definition.id == id) {
            Some(definition) if definition.file.is_none() => Err(EditError::from_flag()),
            None if !is_recorded => Err(EditError::no_policy(id)),
            _ => self.set(Topic::Policy, id, None),
        }
    }

    fn set_tier(&mut self, name: &str, limits: &[(&'static str, Option<i64>)]) -> Edited {
        let tiers = &self.current.tiers;
        let tier = &tiers.0[usize::from(tiers.find(name).map_err(|invalid| EditError::NotFound(invalid.to_string()))?)];
        let known = tier.rates.iter().filter_map(|rate| Some((rate.window.name()?, rate.limit.to_string())));
        let new =
            limits.iter().map(|(window, limit)| (*window, limit.map(|limit| limit.to_string()).unwrap_or_default()));
        self.set(Topic::Tier, &tier.name, Some(known.chain(new).collect()))
    }

    fn set_contact_email(&mut self, email: &str) -> Edited {
        self.set(Topic::Contact, "email", Some(vec![("email", email.to_owned())]))
    }

    fn set_message(&mut self, kind: &str, values: Option<&Values>) -> Edited {
        let mut known = vec![("block_type", kind.to_owned())];
        if let Some(message) = self.current.messages.by_type.get(kind).filter(|message| message.is_custom) {
            known.push(("description", message.description.clone()));
            if let Some(body) = &message.body {
                known.extend([("body_template", body.text.clone()), ("content_type", message.content_type.clone())]);
            }
        }
        self.set(Topic::Message, kind, values.map(|values| [known, values.clone()].concat()))
    }

    fn add_key(&mut self, key: &NewKey) -> Edited {
        self.current.tiers.find(&key.tier)?;
        let mut row = key.row(&self.current.boot.vault)?;
        row.retain(|(_, text)| !text.is_empty());
        self.set(Topic::Key, &Fingerprint::of(&key.api_key).to_string(), Some(row))
    }

    fn change_keys(&mut self, ids: &[Fingerprint], values: &Values) -> Edited {
        for (id, key) in ids.iter().filter_map(|id| Some((id, self.current.clients.keys.get(id)?))) {
            let name = id.to_string();
            self.set_above(self.cells_to_keep(&name, key), Topic::Key, &name, Some(values.clone()))?;
        }
        Ok(())
    }

    fn set_keys_active(&mut self, ids: &[Fingerprint], active: bool) -> Edited {
        let differs = |id: &Fingerprint| self.current.clients.keys.get(id).is_some_and(|key| key.active != active);
        self.change_keys(&Vec::from_iter(ids.iter().copied().filter(differs)), &vec![("active", active.to_string())])
    }
}
