//! Counts since the process started.

use compact_str::CompactString;
use ipnet::IpNet;

use super::tally::Tally;
use super::{Counts, List, Outcome};
use crate::base::Map;
use crate::base::clock::{MINUTE, SECOND, Throttle};
use crate::identity::networks;

/// Reloads can bring new policies and entries without end.
const MAX_NAMES: usize = 200_000;

#[derive(Default)]
pub struct Totals {
    pub outcomes: [u64; Outcome::NAMES.len()],
    pub policies: Map<CompactString, Counts>,
    pub list_hits: Map<(List, IpNet), u64>,
    allowlist_log: Throttle,
    upstream_log: Throttle,
}

impl Totals {
    pub fn of_policy(&self, id: &str) -> Counts {
        self.policies.get(id).copied().unwrap_or_default()
    }

    pub(super) fn add(&mut self, tally: &Tally, now: u64) {
        self.outcomes.iter_mut().zip(tally.outcomes).for_each(|(total, count)| *total += count);
        if self.policies.len() + self.list_hits.len() > MAX_NAMES {
            self.policies.clear();
            self.list_hits.clear();
        }
        for (id, (counts, _)) in &tally.policies {
            *self.policies.entry(id.clone()).or_default() += *counts;
        }
        for (entry, hits) in tally.list_hits.iter() {
            *self.list_hits.entry(*entry).or_default() += hits;
        }
        let mut allowlisted = tally.list_hits.keys().filter(|(list, _)| *list == List::Allow).take(20).peekable();
        if allowlisted.peek().is_some() && self.allowlist_log.allow(now, MINUTE) {
            for entry in allowlisted {
                let total = self.list_hits.get(entry);
                tracing::info!(entry = networks::format(entry.1), total, "allowlisted requests skipped the limits");
            }
        }
        if let Some((requests, cause)) =
            tally.upstream_failures.as_ref().filter(|_| self.upstream_log.allow(now, 10 * SECOND))
        {
            tracing::warn!(requests, "the upstream failed: {cause}");
        }
    }
}
