//! Rates as people write them: `100/min`, `5/10s`, `1,000 per day`.

use std::fmt;

use crate::base::clock::{DAY, HOUR, MINUTE, SECOND};
use crate::base::invalid::{Fault, Parsed, not_a};
use crate::base::{dates, values};

pub const MAX_LIMIT: u64 = 1_000_000_000_000;
/// Codes from here on are periods. Redis holds them exactly, as they are below 2^53.
const PERIOD_CODE: u64 = 1 << 50;
const MAX_RATES: usize = 8;
const NAMED_WINDOWS: [(u64, &str); 4] = [(SECOND, "second"), (MINUTE, "minute"), (HOUR, "hour"), (DAY, "day")];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub enum Window {
    Millis(u64),
    /// The UTC calendar month for a fixed window, and 30 days for the other algorithms.
    Month,
    /// The present period of a fixed window that follows a calendar, in minutes since the epoch.
    Period {
        start: u32,
        minutes: u16,
    },
}

impl Window {
    pub fn parse(text: &str) -> Parsed<Self> {
        match text.to_ascii_lowercase().replace(' ', "").as_str() {
            "month" | "1month" | "mo" | "1mo" => Ok(Self::Month),
            _ => values::duration(text, 10..=366 * DAY).map(Self::Millis),
        }
    }

    pub fn millis(self) -> u64 {
        match self {
            Self::Millis(millis) => millis,
            Self::Month => 30 * DAY,
            Self::Period { minutes, .. } => u64::from(minutes) * MINUTE,
        }
    }

    /// A number that tells this window from every other, for stored keys.
    pub fn code(self) -> u64 {
        match self {
            Self::Millis(millis) => millis,
            Self::Month => 0,
            Self::Period { start, minutes } => PERIOD_CODE + (u64::from(start) << 16) + u64::from(minutes),
        }
    }

    /// When a fixed window that opened at `start` closes.
    pub fn end(self, start: u64) -> u64 {
        match self {
            Self::Millis(millis) => start + millis,
            Self::Month => dates::next_month(start),
            // The store's clock may be in the period before or after the gateway's.
            Self::Period { start: first_minute, .. } => match u64::from(first_minute) * MINUTE {
                begins if start < begins => begins,
                begins => start + self.millis() - (start - begins) % self.millis(),
            },
        }
    }

    /// `second`, `minute`, `hour`, `day` or `month`, if it is one of those.
    pub fn name(self) -> Option<&'static str> {
        match self {
            Self::Period { minutes: 1380..=1500, .. } => return Some("day"),
            Self::Period { minutes: 40_000.., .. } => return Some("month"),
            Self::Period { minutes: 60, .. } => return Some("hour"),
            _ => {}
        }
        let named = NAMED_WINDOWS.iter().find(|(millis, _)| self == Self::Millis(*millis)).map(|(_, name)| *name);
        named.or((self == Self::Month).then_some("month"))
    }
}

impl fmt::Display for Window {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => formatter.write_str(name),
            None => formatter.write_str(&values::format_duration(self.millis())),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub limit: u64,
    pub window: Window,
}

impl Rate {
    /// Rates set apart by spaces or commas, returned shortest window first.
    pub fn parse_list(text: &str) -> Parsed<Vec<Self>> {
        let wrong = || not_a(text, "a rate", "write it like 100/min, or 10/s 1000/day for several windows");
        let spelled = text.to_lowercase().replace(" per ", "/");
        let mut rest = spelled.trim();
        let mut rates = Vec::new();
        while !rest.is_empty() {
            let (count, after) = rest.split_once('/').ok_or_else(wrong)?;
            // A window ends with its unit's letters.
            let unit = after.find(|c: char| c.is_ascii_alphabetic()).ok_or_else(wrong)?;
            let end = after[unit..].find(|c: char| !c.is_ascii_alphabetic()).map_or(after.len(), |end| unit + end);
            let count = count.trim().trim_end_matches("requests").trim_end_matches("req").trim_end_matches('r');
            let limit = values::number(count.trim(), 0..=MAX_LIMIT)?;
            rates.push(Self { limit, window: Window::parse(after[..end].trim())? });
            rest = after[end..].trim_start_matches(|c: char| c.is_whitespace() || matches!(c, ',' | ';'));
        }
        rates.sort_by_key(|rate| (rate.window.millis(), rate.window.code()));
        if let Some(pair) = rates.windows(2).find(|pair| pair[0].window == pair[1].window) {
            let cause = format!("{} and {} have the same window", pair[0], pair[1]);
            return Err(Fault::WindowLogicError.because(cause, "keep one of them"));
        }
        match rates.len() {
            0 => Err(wrong()),
            1..=MAX_RATES => Ok(rates),
            _ => Err(Fault::RangeError.because("there are too many windows", format!("use {MAX_RATES} or fewer"))),
        }
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.limit, self.window)
    }
}
