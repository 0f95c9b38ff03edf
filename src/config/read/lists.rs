//! `ip_allowlist.csv` and `ip_blocklist.csv`.

use ipnet::IpNet;

use super::clients::expiry;
use crate::base::dates;
use crate::base::invalid::Fault;
use crate::config::format::Row;
use crate::config::{ListEntry, Severity};
use crate::identity::networks::{self, NetworkMap};

#[derive(Default)]
pub struct Collector {
    pub allowed: NetworkMap<ListEntry>,
    pub blocked: NetworkMap<ListEntry>,
}

impl Collector {
    pub fn block(&mut self, row: &Row<'_>) {
        add(&mut self.blocked, row);
    }

    /// Call this once the blocklist is in.
    pub fn allow(&mut self, row: &Row<'_>) {
        let network = add(&mut self.allowed, row);
        if let Some((network, blocked)) = network.and_then(|network| Some((network, self.blocked.get(network)?))) {
            let cause =
                format!("{} is also on line {} of the blocklist, which wins", networks::format(network), blocked.line);
            row.report(
                Severity::Tolerated,
                "ip_or_cidr",
                Fault::IpListConflict.because(cause, "remove it from one list"),
            );
        }
    }
}

fn add(list: &mut NetworkMap<ListEntry>, row: &Row<'_>) -> Option<IpNet> {
    let expires = row.get("expires", expiry).flatten();
    // No decision rests on this date, so a doubtful one must not stop a blocklist from loading.
    let added_date = row.text("added_date").map(|text| {
        dates::parse(text)
            .map(dates::format)
            .map_err(|invalid| row.warn("added_date", invalid))
            .unwrap_or_else(|()| text.to_owned())
    });
    let network = row.require("ip_or_cidr", networks::parse)?;
    let description = row.text("description").unwrap_or("").to_owned();
    let entry = list.entry(network, || ListEntry {
        description,
        added_date: added_date.unwrap_or_default(),
        expires,
        line: row.line,
    });
    // Listed twice, an entry holds for as long as either row says.
    entry.expires = entry.expires.zip(expires).map(|(one, other)| one.max(other));
    Some(network)
}
