//! Numbers, durations, sizes and choices, as people and spreadsheets write them.

use std::ops::RangeInclusive;

use strum::VariantArray;

use super::clock::{DAY, HOUR, MINUTE, SECOND};
use super::invalid::{Fault, Parsed, not_a, quoted, suggest};

/// A whole number within `range`: `1000`, `1,000`, `1 000`, `1000.0` or `1E+03`.
pub fn number(text: &str, range: RangeInclusive<u64>) -> Parsed<u64> {
    let unsigned = text.trim_start_matches(['-', '−', '+']);
    let value = whole_number(unsigned)?;
    let negative = value > 0 && text.starts_with(['-', '−']);
    within(text, (!negative).then_some(value), range, |bound| bound.to_string())
}

/// Milliseconds within `range`, from `250ms`, `1.5 h`, `minute` or a bare number of seconds.
pub fn duration(text: &str, range: RangeInclusive<u64>) -> Parsed<u64> {
    let wrong = || not_a(text, "a duration", "write it like 250ms, 10s, 5min, 2h or 30d");
    let (amount, unit) = split_unit(text.trim_start_matches('-'));
    let unit = match unit.to_ascii_lowercase().as_str() {
        "" if amount.is_empty() => return Err(wrong()),
        "ms" | "millisecond" | "milliseconds" => 1,
        "" | "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => MINUTE,
        "h" | "hr" | "hrs" | "hour" | "hours" => HOUR,
        "d" | "day" | "days" => DAY,
        "w" | "week" | "weeks" => 7 * DAY,
        "y" | "year" | "years" => 365 * DAY,
        _ => return Err(wrong()),
    };
    let millis = match whole_number(amount) {
        _ if amount.is_empty() => unit,
        Ok(whole) => whole.saturating_mul(unit),
        Err(doubt) if is_ambiguous(amount) => return Err(doubt),
        Err(_) => match amount.replace(',', ".").parse::<f64>() {
            Ok(fraction) if fraction >= 0.0 => (fraction * unit as f64).round() as u64,
            _ => return Err(wrong()),
        },
    };
    within(text, (!text.starts_with('-')).then_some(millis), range, format_duration)
}

/// The shortest exact spelling that [`duration`] reads back.
pub fn format_duration(millis: u64) -> String {
    let units = [(DAY, "d"), (HOUR, "h"), (MINUTE, "min"), (SECOND, "s")];
    let (size, unit) =
        units.into_iter().find(|(size, _)| millis > 0 && millis.is_multiple_of(*size)).unwrap_or((1, "ms"));
    format!("{}{unit}", millis / size)
}

/// Bytes within `range`, from `65536`, `64KiB` or `1MB`.
pub fn size(text: &str, range: RangeInclusive<u64>) -> Parsed<usize> {
    let (amount, unit) = split_unit(text);
    let unit: u64 = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" | "kb" | "kib" => 1 << 10,
        "m" | "mb" | "mib" => 1 << 20,
        _ => return Err(not_a(text, "a size", "write it like 4096, 64KiB or 1MiB")),
    };
    let bytes = number(amount, 0..=u64::MAX)?.saturating_mul(unit);
    within(text, Some(bytes), range, |bound| format!("{bound} bytes")).map(|bytes| bytes as usize)
}

pub fn boolean(text: &str) -> Parsed<bool> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "y" | "on" | "1" | "1.0" | "wahr" | "vrai" | "verdadero" => Ok(true),
        "false" | "no" | "n" | "off" | "0" | "0.0" | "falsch" | "faux" | "falso" => Ok(false),
        _ => Err(not_a(text, "true or false", "write true or false")),
    }
}

/// One of `options`, ignoring case and taking a space or hyphen for an underscore.
pub fn choice<T: Copy>(text: &str, options: &[(&str, T)]) -> Parsed<T> {
    let typed = text.to_lowercase().replace([' ', '-'], "_");
    let found = options.iter().find(|(name, _)| name.replace('-', "_") == typed).map(|(_, value)| *value);
    found.ok_or_else(|| not_a(text, "a known value", suggest(text, options.iter().map(|(name, _)| *name))))
}

/// One of an enum's variants, by the rules of [`choice`].
pub fn variant<T: VariantArray + Copy + Into<&'static str>>(text: &str) -> Parsed<T> {
    let options: Vec<(&str, T)> = T::VARIANTS.iter().map(|variant| ((*variant).into(), *variant)).collect();
    choice(text, &options)
}

/// Items set apart by spaces, commas, semicolons or bars.
pub fn list<T>(text: &str, item: impl Fn(&str) -> Parsed<T>) -> Parsed<Vec<T>> {
    let separator = |c: char| c.is_whitespace() || matches!(c, ',' | ';' | '|');
    text.split(separator).filter(|part| !part.is_empty()).map(item).collect()
}

/// Any text at all.
pub fn text(text: &str) -> Parsed<String> {
    Ok(text.to_owned())
}

/// A lower-case HTTP header name.
pub fn header_name(text: &str) -> Parsed<String> {
    let name = http::HeaderName::try_from(text);
    name.map(|name| name.to_string()).map_err(|_| not_a(text, "a header name", "write it like X-API-Key"))
}

/// `value` is `None` for a negative one.
fn within(text: &str, value: Option<u64>, range: RangeInclusive<u64>, show: fn(u64) -> String) -> Parsed<u64> {
    let (side, bound, advice) = match value {
        Some(value) if range.contains(&value) => return Ok(value),
        Some(value) if value > *range.end() => ("above maximum", *range.end(), "or less"),
        _ => ("below minimum", *range.start(), "or more"),
    };
    let bound = show(bound);
    Err(Fault::RangeError.because(format!("{} is {side} {bound}", quoted(text)), format!("use {bound} {advice}")))
}

fn split_unit(text: &str) -> (&str, &str) {
    let amount = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    (amount.trim(), &text[amount.len()..])
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// `1.000` is one in some countries and a thousand in others.
fn is_ambiguous(text: &str) -> bool {
    text.split_once('.').is_some_and(|(whole, rest)| {
        is_digits(whole) && whole.len() <= 3 && !whole.starts_with('0') && is_digits(rest) && rest.len() == 3
    })
}

fn whole_number(text: &str) -> Parsed<u64> {
    if is_digits(text) {
        return Ok(text.parse().unwrap_or(u64::MAX));
    }
    if is_ambiguous(text) {
        let cause = format!("{} is ambiguous: the dot may mark decimals or thousands", quoted(text));
        return Err(Fault::TypeError.because(cause, "write the number without the dot"));
    }
    let without_zero_decimals = || {
        let (whole, decimals) = text.rsplit_once(['.', ','])?;
        (is_digits(decimals) && decimals.bytes().all(|byte| byte == b'0')).then(|| grouped(whole))?
    };
    let value = grouped(text).or_else(without_zero_decimals).or_else(|| scientific(text));
    value.ok_or_else(|| not_a(text, "a whole number", "write digits only, like 1000"))
}

/// Digits in groups of three under one kind of separator.
fn grouped(text: &str) -> Option<u64> {
    let Some(separator) = text.chars().find(|c| !c.is_ascii_digit()) else { return text.parse().ok() };
    let mut groups = text.split(separator);
    let first = groups.next()?;
    let well_formed = matches!(separator, ',' | '.' | '_' | '\'' | '’' | ' ' | '\u{a0}' | '\u{202f}')
        && is_digits(first)
        && first.len() <= 3
        && !first.starts_with('0')
        && groups.all(|group| group.len() == 3 && is_digits(group));
    well_formed.then(|| text.replace(separator, "").parse().unwrap_or(u64::MAX))
}

/// A long mantissa is a spreadsheet's rounding of some other number, so only short ones are believed.
fn scientific(text: &str) -> Option<u64> {
    let (mantissa, _) = text.split_once(['e', 'E'])?;
    let value: f64 = text.replace(',', ".").parse().ok()?;
    (mantissa.trim_end_matches('0').len() <= 4 && value >= 0.0 && value.fract() == 0.0).then_some(value as u64)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const ANY: RangeInclusive<u64> = 0..=u64::MAX;

    #[test]
    fn spreadsheet_spellings_of_a_thousand_agree() {
        for text in ["1000", "1,000", "1 000", "1_000", "1000.0", "1000,00", "1,000.00", "1.000,00", "1E+03", "+1000"] {
            assert_eq!(number(text, ANY), Ok(1000), "{text}");
        }
    }

    #[test]
    fn doubtful_numbers_are_refused() {
        for text in ["1.000", "1,5", "10.5", "1,00,0.5", "1.23457E+11", "ten", ""] {
            assert_eq!(number(text, ANY).unwrap_err().fault, Fault::TypeError, "{text}");
        }
        assert!(number("-5", ANY).unwrap_err().cause.contains("below minimum"));
        assert!(duration("1.000", ANY).unwrap_err().cause.contains("ambiguous"));
    }

    #[test]
    fn durations_take_units_and_fractions() {
        let cases = [("60", 60_000), ("3,600", HOUR), ("0.5", 500), ("1.5 h", 90 * MINUTE), ("minute", MINUTE)];
        for (text, millis) in cases {
            assert_eq!(duration(text, ANY), Ok(millis), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn durations_read_back(millis in 0..400 * DAY, unit in prop::sample::select(vec![1, SECOND, MINUTE, DAY])) {
            let millis = millis / unit * unit;
            prop_assert_eq!(duration(&format_duration(millis), ANY), Ok(millis));
        }

        #[test]
        fn accepted_values_are_in_range(text in "[-+0-9.,eE _é]{0,12}[a-z]{0,3}") {
            prop_assert!(number(&text, 5..=500).map_or(true, |value| (5..=500).contains(&value)));
            prop_assert!(duration(&text, 5..=5000).map_or(true, |value| (5..=5000).contains(&value)));
            prop_assert!(size(&text, 5..=5000).map_or(true, |value| (5..=5000).contains(&value)));
        }
    }
}
