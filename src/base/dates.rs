//! Dates as people and spreadsheets write them. Without an offset a date is in UTC, and without a time it is midnight.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time};
use jiff::tz::Offset;

use super::clock::DAY;
use super::invalid::{Fault, Parsed, not_a, quoted};

const MONTHS: &str = "january february march april may june july august september october november december";
/// Spreadsheets number their days; this is the number of 1970-01-01.
const SPREADSHEET_EPOCH: f64 = 25_569.0;

/// Milliseconds since the epoch.
pub fn parse(text: &str) -> Parsed<u64> {
    let wrong = || not_a(text, "a date", "write it like 2027-03-04 or 2027-03-04T12:00:00Z");
    if let Ok(exact) = text.parse::<Timestamp>() {
        return Ok(millis(exact));
    }
    if let Ok(day_number @ 30_000.0..=99_999.0) = text.parse::<f64>() {
        return Ok(((day_number - SPREADSHEET_EPOCH) * DAY as f64).round() as u64);
    }
    let plain = text.trim_end_matches("UTC").trim_end();
    let civil = match plain.parse::<DateTime>() {
        Ok(civil) => civil,
        Err(_) => {
            let (day, time) = split_time(plain).ok_or_else(wrong)?;
            match day_readings(day)[..] {
                [] => return Err(wrong()),
                [only] => only.to_datetime(time),
                [one, other, ..] => {
                    let cause = format!("{} is ambiguous: it may be {one} or {other}", quoted(text));
                    return Err(Fault::TypeError.because(cause, "write it as year-month-day"));
                }
            }
        }
    };
    // 9999-12-31, a common way to say "never", is past the last timestamp.
    Ok(millis(Offset::UTC.to_timestamp(civil).unwrap_or(if civil.year() > 0 {
        Timestamp::MAX
    } else {
        Timestamp::MIN
    })))
}

/// RFC 3339 in UTC.
pub fn format(millis: u64) -> String {
    timestamp(millis).to_string()
}

pub fn timestamp(millis: u64) -> Timestamp {
    i64::try_from(millis).ok().and_then(|millis| Timestamp::from_millisecond(millis).ok()).unwrap_or(Timestamp::MAX)
}

pub fn millis(time: Timestamp) -> u64 {
    u64::try_from(time.as_millisecond()).unwrap_or(0)
}

/// The first moment of the UTC month after the one that holds `at`.
pub fn next_month(at: u64) -> u64 {
    let first = Offset::UTC.to_datetime(timestamp(at)).date().last_of_month().tomorrow();
    first.and_then(|day| Offset::UTC.to_timestamp(day.into())).map_or(at, millis)
}

fn split_time(text: &str) -> Option<(&str, Time)> {
    let Some(colon) = text.find(':') else { return Some((text, Time::midnight())) };
    let (day, _) = text[..colon].rsplit_once([' ', 'T'])?;
    let time = &text[day.len() + 1..];
    let formats = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];
    Some((day, formats.iter().find_map(|format| Time::strptime(format, time).ok())?))
}

/// Every day that `text` could mean.
fn day_readings(text: &str) -> Vec<Date> {
    let lower = text.to_lowercase();
    let is_weekday = |part: &str| part.ends_with("day") || "mon tue wed thu fri sat sun".split(' ').any(|d| d == part);
    let parts: Vec<&str> = lower
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|part| !part.is_empty() && !is_weekday(part))
        .collect();
    let [a, b, c] = parts[..] else { return Vec::new() };
    let orders: &[[&str; 3]] = if a.len() == 4 && month_named(a).is_none() && a.parse::<i16>().is_ok() {
        &[[a, b, c]]
    } else if month_named(a).is_some() {
        &[[c, a, b]]
    } else if month_named(b).is_some() || text.contains('.') {
        &[[c, b, a]]
    } else {
        &[[c, a, b], [c, b, a]]
    };
    let mut days: Vec<Date> = orders.iter().filter_map(|[year, month, day]| date(year, month, day)).collect();
    days.dedup();
    days
}

fn month_named(word: &str) -> Option<i8> {
    (1..).zip(MONTHS.split(' ')).find(|(_, name)| word.len() >= 3 && name.starts_with(word)).map(|(month, _)| month)
}

fn date(year: &str, month: &str, day: &str) -> Option<Date> {
    let century = match year.len() {
        2 => 2000,
        4 => 0,
        _ => return None,
    };
    let month = month_named(month).or_else(|| month.parse().ok())?;
    let day = day.trim_end_matches(['s', 't', 'n', 'd', 'r', 'h']).parse().ok()?;
    Date::new(century + year.parse::<i16>().ok()?, month, day).ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn usual_spellings_agree() {
        let spellings = "2027-03-24|2027/3/24|24.03.2027|3/24/2027|24/03/27|24-Mar-27|March 24th, 2027|20270324|46470|\
                         2027-03-24 00:00:00|3/24/2027 12:00 AM|2027-03-24T01:00:00+01:00|Wed, 24 Mar 2027 0:00";
        for text in spellings.split('|') {
            assert_eq!(parse(text).map(format).as_deref(), Ok("2027-03-24T00:00:00Z"), "{text}");
        }
    }

    #[test]
    fn a_date_with_two_readings_names_both() {
        let error = parse("03/04/2027").unwrap_err();
        assert!(error.cause.contains("2027-03-04 or 2027-04-03"), "{error}");
        assert!(parse("04/04/2027").is_ok());
        assert!(parse("9999-12-31").unwrap() > parse("9000-01-01").unwrap());
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn formatted_times_read_back(at in 0..100_000 * DAY) {
            prop_assert_eq!(parse(&format(at)), Ok(at));
            prop_assert!(format(next_month(at)).ends_with("-01T00:00:00Z"));
            prop_assert!((1..=31 * DAY).contains(&(next_month(at) - at)));
        }

        #[test]
        fn any_text_is_a_date_or_a_type_error(text in "[0-9/.: TMaré-]{0,20}") {
            prop_assert!(parse(&text).err().is_none_or(|error| error.fault == Fault::TypeError));
        }
    }
}
