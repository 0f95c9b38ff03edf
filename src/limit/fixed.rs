//! The fixed window: one entry, holding when the window opened and what it has admitted.

use super::{Counter, Entry, Rule, Standing};

pub fn assess(counter: &Counter, rule: &Rule, now: u64, cost: u64) -> Standing {
    let window = open_window(counter, rule, now);
    let (used, reset) = (window.units as u64, rule.window.end(window.at) - now);
    let fits = used.saturating_add(cost) <= rule.capacity;
    Standing { fits, used, reset, wait: if fits { 0 } else { reset } }
}

pub fn charge(counter: &mut Counter, rule: &Rule, at: u64, units: f64) {
    let window = open_window(counter, rule, at);
    *counter = Counter::from_entries([Entry { units: window.units + units, ..window }].into_iter());
}

pub fn refund(counter: &mut Counter, at: u64, units: f64) {
    if let Some(&window) = counter.entries.first().filter(|window| window.at <= at) {
        let left = Entry { units: window.units - units, ..window };
        *counter = Counter::from_entries((left.units > 0.0).then_some(left).into_iter());
    }
}

fn open_window(counter: &Counter, rule: &Rule, now: u64) -> Entry {
    let current = counter.entries.first().filter(|window| now < rule.window.end(window.at));
    current.copied().unwrap_or(Entry { at: now, units: 0.0 })
}
