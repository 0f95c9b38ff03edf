//! The `limit_from` and `calendar` fields, which fit a policy's rule to one caller and one moment.

use jiff::tz::TimeZone;

use super::{Limit, Policy};
use crate::base::invalid::{Parsed, not_a};
use crate::base::values;
use crate::identity::Caller;
use crate::identity::clients::column_name;
use crate::limit::{MAX_LIMIT, Rate, Rule, calendar};

#[derive(Clone, Debug, Default)]
pub struct Tailoring {
    pub limit_from: Option<LimitFrom>,
    /// As it was written, since a bucket without one holds the caller's own limit.
    pub burst: Option<u64>,
    pub calendar: Option<TimeZone>,
}

#[derive(Clone, Debug)]
pub enum LimitFrom {
    Claim(String),
    Column(String),
}

impl LimitFrom {
    pub fn parse(text: &str) -> Parsed<Self> {
        let (kind, name) = text.split_once(':').unwrap_or((text, ""));
        match (kind.trim().to_ascii_lowercase().as_str(), name.trim()) {
            ("jwt", claim) if !claim.is_empty() => Ok(Self::Claim(claim.to_owned())),
            ("client", column) if !column.is_empty() => Ok(Self::Column(column_name(column))),
            _ => {
                Err(not_a(text, "a place for a limit", "write jwt:CLAIM, or client:COLUMN for a column of clients.csv"))
            }
        }
    }

    fn number(&self, caller: &Caller<'_>) -> Option<u64> {
        match (self, caller) {
            (Self::Claim(name), Caller::Token(token)) => values::number(token.claim(name)?, 0..=MAX_LIMIT).ok(),
            (Self::Claim(_), _) => None,
            (Self::Column(name), _) => caller.client()?.number(name),
        }
    }
}

impl Policy {
    pub fn limit_from(&self) -> Option<&LimitFrom> {
        self.tailoring.as_ref()?.limit_from.as_ref()
    }

    /// The counter is the same whatever comes out.
    #[inline]
    pub fn rule_for(&self, limit: &Limit, caller: &Caller<'_>, now: u64) -> Rule {
        self.tailoring.as_ref().map_or(limit.rule, |tailoring| tailoring.fit(limit.rule, caller, now))
    }
}

impl Tailoring {
    fn fit(&self, rule: Rule, caller: &Caller<'_>, now: u64) -> Rule {
        let limit = self.limit_from.as_ref().and_then(|from| from.number(caller)).unwrap_or(rule.limit);
        let period = self.calendar.as_ref().and_then(|zone| calendar::period(rule.window, zone, now));
        Rule::new(rule.algorithm, Rate { limit, window: period.unwrap_or(rule.window) }, self.burst)
    }
}
