//! What a request costs, and what its reply may change about that.

use std::ops::RangeInclusive;

use http::HeaderMap;

use crate::base::fields::Fields;
use crate::base::invalid::{Parsed, not_a};
use crate::base::values;
use crate::limit::MAX_LIMIT;
use crate::reading::Certainty;

/// A policy's `cost`, `count_on` and `reset_on`.
#[derive(Clone, Debug, Default)]
pub struct Terms {
    pub cost: Cost,
    pub count_on: Statuses,
    pub reset_on: Statuses,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cost {
    Fixed(u64),
    /// One unit up front, and the number in this reply header in the end.
    Response(String),
}

#[derive(Clone, Debug, Default)]
pub struct Statuses(Vec<RangeInclusive<u16>>);

/// How a request ended, as far as its charge goes.
#[derive(Clone, Copy)]
pub enum Ending<'a> {
    Replied {
        status: u16,
        fields: &'a HeaderMap,
    },
    /// The upstream replied after the client had left. Its cost is owed, and nothing is given back.
    Abandoned {
        fields: &'a HeaderMap,
    },
    /// The gateway answered with this status, because the upstream did not.
    Failed {
        status: u16,
    },
}

/// What becomes of a charge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Settlement {
    Cost(u64),
    Reset,
}

impl Terms {
    pub fn upfront_cost(&self) -> u64 {
        if let Cost::Fixed(units) = self.cost { units } else { 1 }
    }

    /// Whether the upstream's reply can change what was charged.
    pub fn depends_on_reply(&self) -> bool {
        !self.count_on.is_empty() || !self.reset_on.is_empty() || matches!(self.cost, Cost::Response(_))
    }

    pub fn settlement(&self, ending: Ending<'_>, certainty: Certainty) -> Settlement {
        let (status, fields) = match ending {
            Ending::Replied { status, .. } if certainty == Certainty::Plain && self.reset_on.contains(status) => {
                return Settlement::Reset;
            }
            Ending::Replied { status, fields } => (Some(status), Some(fields)),
            Ending::Abandoned { fields } => (None, Some(fields)),
            Ending::Failed { status } => (Some(status), None),
        };
        let is_counted = status.is_none_or(|status| self.count_on.is_empty() || self.count_on.contains(status));
        let stated = fields.and_then(|fields| self.stated_cost(fields)).unwrap_or(self.upfront_cost());
        let may_refund = status.is_some() && certainty < Certainty::Doubtful;
        Settlement::Cost(match (is_counted, may_refund) {
            (true, true) => stated,
            (true, false) => stated.max(self.upfront_cost()),
            (false, true) => 0,
            (false, false) => self.upfront_cost(),
        })
    }

    fn stated_cost(&self, fields: &HeaderMap) -> Option<u64> {
        let Cost::Response(header) = &self.cost else { return None };
        let number = |line: &[u8]| str::from_utf8(line).ok()?.trim().parse::<f64>().ok().filter(|units| *units >= 0.0);
        fields.all(header).filter_map(number).map(|units| (units.ceil() as u64).min(MAX_LIMIT)).max()
    }
}

impl Default for Cost {
    fn default() -> Self {
        Self::Fixed(1)
    }
}

impl Statuses {
    pub fn parse(text: &str) -> Parsed<Self> {
        let status = |item: &str| {
            let range = match item.to_ascii_lowercase().strip_suffix("xx") {
                Some(class) => values::number(class, 1..=5).map(|class| class as u16 * 100..=class as u16 * 100 + 99),
                None => values::number(item, 100..=599).map(|status| status as u16..=status as u16),
            };
            range.map_err(|_| not_a(item, "a status", "write statuses like 401 403, or a class like 2xx"))
        };
        values::list(text, status).map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, status: u16) -> bool {
        self.0.iter().any(|range| range.contains(&status))
    }
}
