//! `ip_allowlist.csv` and `ip_blocklist.csv`.

use ipnet::IpNet;

use super::clients::expiry;
use crate::base::dates;
use crate::base::invalid::Fault;
use crate::config::format::Row;
use crate::config::{ListEntry, Severity};
use crate::identity::networks::{self, NetworkMap};

pub const MAX_FURTHER_RANGES: usize = 2_000_000;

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
        if network.is_some_and(|network| network.prefix_len() == 0) {
            let cause = "this range holds every address, so nobody is limited";
            row.warn("ip_or_cidr", Fault::NoEffect.because(cause, "list only those who should skip the limits"));
        }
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

/// Shows `visit` the row, or for `first-last` a copy of it for each range that it takes. `spare` is how many more copies
/// the file may have.
pub fn split_span(row: &Row<'_>, spare: &mut usize, visit: &mut dyn FnMut(&Row<'_>)) {
    let Some(ranges) = row.text("ip_or_cidr").and_then(networks::parse_span) else { return visit(row) };
    let Some(left) = spare.checked_sub(ranges.len() - 1) else {
        let cause = format!("the file's first-last lines add more than the limit of {MAX_FURTHER_RANGES} ranges");
        return row.error("ip_or_cidr", Fault::RangeError.because(cause, "remove rows"));
    };
    *spare = left;
    for (position, range) in ranges.into_iter().enumerate() {
        let mut part = row.with_text("ip_or_cidr", networks::format(range));
        // Else one line could fill the memory with copies of a long description.
        part.cells.retain(|cell| position == 0 || cell.name != "description" || cell.text.len() <= 128);
        visit(&part);
    }
}

fn add(list: &mut NetworkMap<ListEntry>, row: &Row<'_>) -> Option<IpNet> {
    let expires = expiry(row);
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
