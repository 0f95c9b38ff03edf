//! The entries of one log that wait for earlier ones.

use std::collections::{BTreeMap, VecDeque};

use super::entry::Entry;

const MAX_ENTRIES: usize = 100_000;
const MAX_TEXT_BYTES: usize = 32 << 20;

/// Gives entries back by time, and those of one time as they came.
#[derive(Default)]
pub struct Held {
    in_order: VecDeque<Entry>,
    /// By time and arrival. Each came after a later one.
    stragglers: BTreeMap<(u64, u64), Entry>,
    arrivals: u64,
    text_bytes: usize,
}

impl Held {
    pub fn add(&mut self, entry: Entry) {
        self.text_bytes += entry.text_bytes();
        self.arrivals += 1;
        if self.in_order.back().is_none_or(|last| last.time <= entry.time) {
            self.in_order.push_back(entry);
        } else {
            self.stragglers.insert((entry.time, self.arrivals), entry);
        }
    }

    pub fn is_full(&self) -> bool {
        self.in_order.len() + self.stragglers.len() >= MAX_ENTRIES || self.text_bytes >= MAX_TEXT_BYTES
    }

    pub fn earliest_time(&self) -> Option<u64> {
        let in_order = self.in_order.front()?.time;
        Some(self.stragglers.first_key_value().map_or(in_order, |((time, _), _)| in_order.min(*time)))
    }

    pub fn take_earliest(&mut self) -> Option<Entry> {
        let in_order = self.in_order.front()?.time;
        let straggler = self.stragglers.first_entry().filter(|first| first.key().0 < in_order);
        let entry = straggler.map(|first| first.remove()).or_else(|| self.in_order.pop_front())?;
        self.text_bytes -= entry.text_bytes();
        Some(entry)
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.in_order.iter().chain(self.stragglers.values())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn entries_come_out_as_from_a_stably_sorted_list(steps in prop::collection::vec(prop::option::weighted(0.7, 0..8_u64), 0..60)) {
            let (mut held, mut sorted) = (Held::default(), VecDeque::<Entry>::new());
            for (number, step) in (0..).zip(steps.into_iter().chain([None; 60])) {
                prop_assert_eq!(held.earliest_time(), sorted.front().map(|entry| entry.time));
                if let Some(time) = step {
                    let entry = Entry::new(time, "192.0.2.1", "GET", "/", number).unwrap();
                    sorted.insert(sorted.partition_point(|other| other.time <= time), entry.clone());
                    held.add(entry);
                } else {
                    prop_assert_eq!(held.take_earliest(), sorted.pop_front());
                }
            }
            prop_assert_eq!(held.text_bytes, 0);
        }
    }
}
