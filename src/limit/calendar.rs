//! The hour, day, week or month of a time zone in which a moment lies.

use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};

use super::Window;
use crate::base::clock::{DAY, HOUR, MINUTE};
use crate::base::invalid::{Parsed, not_a};

const WEEK: u64 = 7 * DAY;

pub fn zone(name: &str) -> Parsed<TimeZone> {
    let zone = TimeZone::get(name).ok().filter(|zone| !zone.is_unknown());
    zone.ok_or_else(|| not_a(name, "a time zone", "write a name like Europe/Berlin, America/New_York or UTC"))
}

/// `None` for a window that no calendar has. A week starts on Monday.
pub fn period(window: Window, zone: &TimeZone, now: u64) -> Option<Window> {
    let local = Timestamp::from_millisecond(now.try_into().ok()?).ok()?.to_zoned_datetime(zone.clone());
    let today = local.date();
    let (first, length) = match window {
        Window::Millis(HOUR) => {
            return Some(Window::Period {
                start: (now / MINUTE).checked_sub(local.minute() as u64)? as u32,
                minutes: 60,
            });
        }
        Window::Millis(DAY) => (today, 1.day()),
        Window::Millis(WEEK) => (today.checked_sub(today.weekday().to_monday_zero_offset().days()).ok()?, 7.days()),
        Window::Month => (today.first_of_month(), 1.month()),
        _ => return None,
    };
    let minute_of = |date: jiff::civil::Date| {
        u32::try_from(date.to_zoned_datetime(zone.clone()).ok()?.timestamp().as_second() / 60).ok()
    };
    let (start, end) = (minute_of(first)?, minute_of(first.checked_add(length).ok()?)?);
    Some(Window::Period { start, minutes: end.checked_sub(start)?.try_into().ok()? })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::base::dates;

    #[test]
    fn periods_follow_the_zone_through_its_changes() {
        for (window, name, now, end, hours) in [
            ("day", "Europe/Berlin", "2027-03-28T12:00:00Z", "2027-03-28T22:00:00Z", 23),
            ("day", "America/New_York", "2027-11-07T12:00:00Z", "2027-11-08T05:00:00Z", 25),
            ("hour", "Asia/Kolkata", "2027-01-01T12:00:00Z", "2027-01-01T12:30:00Z", 1),
            ("7d", "UTC", "2027-01-03T23:59:59Z", "2027-01-04T00:00:00Z", 168),
            ("month", "Asia/Tokyo", "2028-01-31T15:00:00Z", "2028-02-29T15:00:00Z", 29 * 24),
        ] {
            let now = dates::parse(now).unwrap();
            let period = period(Window::parse(window).unwrap(), &zone(name).unwrap(), now).unwrap();
            assert_eq!((dates::format(period.end(now)), period.millis() / HOUR), (end.to_owned(), hours));
        }
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn a_period_holds_its_moment_and_the_next_starts_at_its_end(
            window in "hour|day|7d|month",
            name in "UTC|Europe/Berlin|America/Santiago|Asia/Kathmandu|Pacific/Auckland",
            now in 1_700_000_000_000u64..2_000_000_000_000,
        ) {
            let period = |at| period(Window::parse(&window).unwrap(), &zone(&name).unwrap(), at).unwrap();
            let end = period(now).end(now);
            prop_assert!((end - period(now).millis()..end).contains(&now));
            prop_assert_eq!(period(end - 1), period(now));
            prop_assert_eq!(period(end).end(now), end);
        }
    }
}
