//! Tiers, and the checks that any list of rates must pass.

use super::Reader;
use super::overlay::Laid;
use crate::base::clock::{DAY, HOUR, MINUTE, SECOND};
use crate::base::invalid::Fault;
use crate::base::values::number;
use crate::config::format::document::Document;
use crate::config::format::{Cell, Row};
use crate::config::records::Topic;
use crate::config::{Severity, Tier, Tiers};
use crate::limit::{MAX_LIMIT, Rate, Window};

pub const WINDOWS: [(&str, u64); 4] = [("second", SECOND), ("minute", MINUTE), ("hour", HOUR), ("day", DAY)];
/// Lowest first, with what each allows in a second. Every longer window allows ten times the one before.
const STANDARD: [(&str, u64); 5] = [("free", 1), ("basic", 5), ("standard", 10), ("premium", 50), ("enterprise", 100)];
const MAX_TIERS: usize = 1000;

pub fn read(reader: &Reader<'_>, document: &Document<'_>) -> Tiers {
    let built_in = STANDARD.into_iter().filter(|_| !document.has("tiers")).map(|(name, per_second)| {
        let limit = |power| (per_second * 10u64.pow(power)).to_string().into();
        let cells =
            (0..).zip(WINDOWS).map(|(power, (name, _))| Cell { name, line: 1, text: limit(power), ..Cell::default() });
        (name, Row::new("the built-in tiers", 1, &format!("tiers.{name}."), cells.collect(), reader.report))
    });
    let laid = document.tables_in("tiers").chain(built_in).filter_map(|(name, row)| {
        match reader.lay(Topic::Tier, &row, || Some(name.trim().to_lowercase())) {
            Laid::Kept => Some((name, row)),
            Laid::Replaced(recorded) => Some((name, *recorded)),
            Laid::Removed => None,
        }
    });
    let tiers = from_rows(laid);
    // A tier is made only in the file, so a record of one that this gateway lacks is a fault.
    for row in reader.further_rows(Topic::Tier) {
        row.error("", Fault::UnknownTier.because("this gateway's file has no such tier", "add it to [tiers]"));
    }
    tiers
}

pub fn from_rows<'a>(rows: impl Iterator<Item = (&'a str, Row<'a>)>) -> Tiers {
    let mut found: Vec<(Tier, Row<'a>)> = Vec::new();
    for (name, row) in rows {
        let rate = |(name, millis)| {
            Some(Rate { limit: row.get(name, |text| number(text, 0..=MAX_LIMIT))?, window: Window::Millis(millis) })
        };
        let tier = Tier { name: name.trim().to_lowercase(), rates: WINDOWS.into_iter().filter_map(rate).collect() };
        row.refuse_unknown(&[]);
        check_rates(&row, None, &tier.rates);
        if found.len() == MAX_TIERS {
            row.error("", Fault::RangeError.because("there are too many tiers", format!("use {MAX_TIERS} or fewer")));
            break;
        }
        if found.iter().any(|(other, _)| other.name == tier.name) {
            row.error(
                "",
                Fault::ConflictingSettings.because("the tier is defined twice", "tiers ignore case; keep one"),
            );
        }
        found.push((tier, row));
    }
    let standard: Vec<_> =
        STANDARD.iter().filter_map(|(name, _)| found.iter().find(|(tier, _)| tier.name == *name)).collect();
    for (position, (higher, row)) in standard.iter().enumerate() {
        check_hierarchy(row, higher, standard[..position].iter().map(|(lower, _)| lower));
    }
    Tiers(found.into_iter().map(|(tier, _)| tier).collect())
}

/// `rates` come shortest window first. Problems are laid at `field`, or else at the window's own name.
pub fn check_rates(row: &Row<'_>, field: Option<&str>, rates: &[Rate]) {
    for (position, rate) in rates.iter().enumerate() {
        let field = field.or(rate.window.name()).unwrap_or_default();
        let looser = rates[..position].iter().filter(|shorter| shorter.limit > rate.limit);
        if let Some(shorter) = looser.max_by_key(|shorter| shorter.window.name().is_some()) {
            // Beside a custom window such as 5/10s the shorter limit is idle, but the meaning is clear.
            let both_named = shorter.window.name().and(rate.window.name()).is_some();
            let cause = format!("{rate} allows fewer than {shorter}");
            let invalid = Fault::WindowLogicError.because(cause, "a longer window must allow at least as many");
            row.report(if both_named { Severity::Error } else { Severity::Warning }, field, invalid);
        }
        if rate.limit >= 1000 * rate.window.millis() {
            row.warn(
                field,
                Fault::HighLimit.because(format!("{rate} is a million a second or more"), "check the number"),
            );
        }
    }
}

fn check_hierarchy<'a>(row: &Row<'_>, higher: &Tier, lower: impl Iterator<Item = &'a Tier> + Clone) {
    for rate in &higher.rates {
        let allows_more =
            |tier: &&Tier| tier.rates.iter().any(|own| own.window == rate.window && own.limit > rate.limit);
        if let Some(lower) = lower.clone().find(allows_more) {
            let cause = format!("{} allows {rate}, which is less than {} allows", higher.name, lower.name);
            let invalid = Fault::TierHierarchyViolation.because(cause, "raise it, or lower the tier below");
            row.error(rate.window.name().unwrap_or_default(), invalid);
        }
    }
}
