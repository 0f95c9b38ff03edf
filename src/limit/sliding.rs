//! The sliding window: a log of charges, oldest first, with a running total.
//!
//! Concurrency uses it too. A request in flight is a charge that is refunded at its end, and the window is its lease.

use super::{Counter, Entry, Rule, Standing};

/// Up to this limit every millisecond has its own entry.
const EXACT_ENTRIES: usize = 128;
/// Beyond it, charges in the same hundredth of the window share an entry, which takes the later time.
const SLICES: u64 = 100;
/// The log cannot outgrow this, which keeps it under 4 KiB.
const MAX_ENTRIES: usize = EXACT_ENTRIES + SLICES as usize + 1;

pub fn assess(counter: &Counter, rule: &Rule, now: u64, cost: u64) -> Standing {
    let window = rule.window.millis();
    let (expired, used) = expired(counter, window, now);
    let live = &counter.entries[expired..];
    let reset = live.first().map_or(window, |oldest| oldest.at + window - now);
    let mut excess = used + cost as f64 - rule.capacity as f64;
    if excess <= 0.0 {
        return Standing { fits: true, used: used as u64, reset, wait: 0 };
    }
    let last_to_leave = live.iter().find(|entry| {
        excess -= entry.units;
        excess <= 0.0
    });
    let wait = last_to_leave.map_or(window, |entry| entry.at + window - now);
    Standing { fits: false, used: used as u64, reset, wait }
}

pub fn charge(counter: &mut Counter, rule: &Rule, at: u64, units: f64) {
    let window = rule.window.millis();
    let (expired, used) = expired(counter, window, at);
    if expired > 0 {
        counter.entries.drain(..expired);
    }
    counter.total = used + units;
    let length = counter.entries.len();
    let merges = rule.limit > EXACT_ENTRIES as u64 || length >= EXACT_ENTRIES;
    match counter.entries.last_mut() {
        Some(last) if last.at == at || (merges && same_slice(last.at, at, window)) => {
            *last = Entry { at, units: last.units + units };
        }
        _ => {
            // Doubling from 128 entries would pass 4 KiB.
            if length == EXACT_ENTRIES {
                counter.entries.reserve_exact(MAX_ENTRIES - length);
            }
            counter.entries.push(Entry { at, units });
        }
    }
}

pub fn refund(counter: &mut Counter, rule: &Rule, now: u64, at: u64, units: f64) {
    let window = rule.window.millis();
    // Merging only ever moves a charge to a later time in its own slice.
    let index = counter.entries.partition_point(|entry| entry.at < at);
    let Some(entry) = counter.entries.get_mut(index) else { return };
    if at + window <= now || !same_slice(entry.at, at, window) {
        return;
    }
    let units = units.min(entry.units);
    entry.units -= units;
    counter.total -= units;
    if entry.units == 0.0 {
        counter.entries.remove(index);
    }
}

/// How many entries have left the window, and the units in those that have not.
fn expired(counter: &Counter, window: u64, now: u64) -> (usize, f64) {
    let gone = counter.entries.iter().take_while(|entry| entry.at + window <= now);
    let (count, units) = gone.fold((0, 0.0), |(count, units), entry| (count + 1, units + entry.units));
    (count, if count == counter.entries.len() { 0.0 } else { counter.total - units })
}

fn same_slice(one: u64, other: u64, window: u64) -> bool {
    one * SLICES / window == other * SLICES / window
}
