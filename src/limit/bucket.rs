//! Token and leaky buckets: a debt that each unit raises by the window's length and that falls by the limit
//! every millisecond, so no fraction ever arises.
//!
//! The last entry holds the debt at the latest charge. The first marks the latest charge that found the bucket
//! nearly at rest, which tells a refund whether its units may have drained already.

use super::{Algorithm, Counter, Entry, Rule, Standing};
use crate::base::clock::{DAY, HOUR};

/// Keeps times in range when a vast burst meets a slow rate.
const LONGEST_WAIT: f64 = (100 * 365 * DAY) as f64;

pub fn assess(counter: &Counter, rule: &Rule, now: u64, cost: u64) -> Standing {
    let window = rule.window.millis() as f64;
    let debt = debt_at(counter, rule, now);
    let clock_lag = counter.entries.last().map_or(0, |last| last.at.saturating_sub(now));
    let excess = debt + cost as f64 * window - rule.capacity as f64 * window;
    let wait = match rule.algorithm {
        _ if excess > 0.0 => clock_lag + time_to_drain(excess, rule),
        Algorithm::LeakyBucket => time_to_drain(debt, rule),
        _ => 0,
    };
    let reset = clock_lag + time_to_drain(debt, rule);
    Standing { fits: excess <= 0.0, used: (debt / window).ceil() as u64, reset, wait }
}

pub fn charge(counter: &mut Counter, rule: &Rule, at: u64, units: f64) {
    let (debt, added) = (debt_at(counter, rule, at), units * rule.window.millis() as f64);
    let rested_at = counter.entries.first().filter(|_| debt >= added).map_or(at, |mark| mark.at);
    counter.entries.clear();
    counter.entries.extend([Entry { at: rested_at, units: 0.0 }, Entry { at, units: debt + added }]);
    counter.total = debt + added;
}

pub fn refund(counter: &mut Counter, rule: &Rule, now: u64, at: u64, units: f64) {
    let [rested, latest] = &mut counter.entries[..] else { return };
    // Requests queued since then keep their turns, so this turn cannot be given to another.
    if rule.algorithm == Algorithm::LeakyBucket && latest.at != at {
        return;
    }
    let drained = if rested.at > at { now.saturating_sub(at) as f64 * rule.limit as f64 } else { 0.0 };
    let owed = (units * rule.window.millis() as f64 - drained).max(0.0);
    latest.units = (latest.units - owed).max(0.0);
    counter.total = latest.units;
}

/// A debt is kept for as long as the lowest limit would take to drain it, in case the limit is lowered. That is cut
/// to an hour or a window, whichever is longer, after it has drained at the present one.
pub fn time_to_forget(debt: f64, rule: &Rule) -> u64 {
    (debt.min(LONGEST_WAIT) as u64).min(time_to_drain(debt, rule) + rule.window.millis().max(HOUR))
}

fn time_to_drain(debt: f64, rule: &Rule) -> u64 {
    (debt / rule.limit.max(1) as f64).ceil().min(LONGEST_WAIT) as u64
}

fn debt_at(counter: &Counter, rule: &Rule, now: u64) -> f64 {
    let drained = |last: &Entry| now.saturating_sub(last.at) as f64 * rule.limit as f64;
    counter.entries.last().map_or(0.0, |last| (last.units - drained(last)).max(0.0))
}
