//! What a request costs, and what its reply may change about that.

use std::ops::RangeInclusive;
use std::sync::Arc;

use http::HeaderMap;

use super::Gauge;
use crate::base::fields::Fields;
use crate::base::invalid::{Parsed, not_a};
use crate::base::values;
use crate::limit::{MAX_LIMIT, Rule};
use crate::meter::{Findings, Prompt, Tokens};
use crate::reading::Certainty;

/// A policy's `cost`, `reserve`, `count_on` and `reset_on`.
#[derive(Clone, Debug, Default)]
pub struct Terms {
    pub cost: Cost,
    pub reserve: Option<u64>,
    pub count_on: Statuses,
    pub reset_on: Statuses,
    /// Hears whether successful replies state the cost.
    pub gauge: Option<Arc<Gauge>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cost {
    Fixed(u64),
    /// The number in this reply header.
    Response(String),
    /// What an AI backend reports.
    Tokens(Side),
    /// The number at this dotted path in a JSON reply.
    Reply(String),
    /// Of both bodies.
    Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Both,
    Input,
    Output,
}

/// What has passed of an exchange by the time that it ends.
pub struct Passed<'a> {
    pub findings: &'a Findings,
    /// The estimate of the prompt's tokens.
    pub prompt: u64,
    pub bytes: u64,
    pub is_whole: bool,
    pub is_error: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Statuses(Box<[RangeInclusive<u16>]>);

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
    /// The body decides.
    Later,
}

impl Terms {
    /// What is charged at admission. `prompt` is `None` for a request that can use no tokens.
    #[inline]
    pub fn upfront_cost(&self, prompt: Option<&Prompt>, rule: &Rule) -> u64 {
        let usual = match (&self.cost, prompt) {
            (Cost::Fixed(units), _) => return *units,
            (Cost::Tokens(_), None) => return 0,
            (Cost::Tokens(side), Some(prompt)) => side.of(prompt.most(rule.limit)).max(1),
            (Cost::Response(_) | Cost::Reply(_) | Cost::Bytes, _) => 1,
        };
        self.reserve.unwrap_or(usual).min(rule.capacity)
    }

    /// Whether the upstream's reply can change what was charged.
    pub fn depends_on_reply(&self) -> bool {
        !self.count_on.is_empty() || !self.reset_on.is_empty() || !matches!(self.cost, Cost::Fixed(_))
    }

    pub fn counts_tokens(&self) -> bool {
        matches!(self.cost, Cost::Tokens(_))
    }

    /// Whether it counts something other than requests.
    pub fn has_units(&self) -> bool {
        self.cost != Cost::Fixed(1)
    }

    /// By the head of the reply, for a request that has been charged `reserved`.
    pub fn settlement(&self, ending: Ending<'_>, certainty: Certainty, reserved: u64) -> Settlement {
        let (status, fields) = match ending {
            Ending::Replied { status, .. } if certainty == Certainty::Plain && self.reset_on.contains(status) => {
                return Settlement::Reset;
            }
            Ending::Replied { status, fields } => (Some(status), Some(fields)),
            Ending::Abandoned { fields } => (None, Some(fields)),
            Ending::Failed { status } => (Some(status), None),
        };
        let is_counted = status.is_none_or(|status| self.count_on.is_empty() || self.count_on.contains(status));
        let stated = fields.and_then(|fields| self.stated_cost(fields));
        if matches!((&self.cost, ending), (Cost::Response(_), Ending::Replied { status: ..300, .. })) {
            self.gauge.iter().for_each(|gauge| gauge.note(stated.is_some()));
        }
        let stated = stated.unwrap_or(reserved);
        let may_refund = status.is_some() && certainty < Certainty::Doubtful;
        let is_in_body = matches!(self.cost, Cost::Tokens(_) | Cost::Reply(_) | Cost::Bytes);
        Settlement::Cost(match (is_counted, may_refund) {
            (false, true) => 0,
            _ if is_in_body && fields.is_some() => return Settlement::Later,
            // A backend that is too slow may still be at work.
            _ if is_in_body && status != Some(504) => 0,
            (true, true) => stated,
            (true, false) => stated.max(reserved),
            (false, false) => reserved,
        })
    }

    /// For a settlement that was left for [`Settlement::Later`].
    pub fn cost_in_the_end(&self, passed: &Passed<'_>, reserved: u64) -> u64 {
        let Passed { findings, prompt, .. } = *passed;
        let (reported, guess) = match &self.cost {
            Cost::Tokens(side) => {
                (findings.has_usage().then(|| side.of(findings.tokens(prompt))), side.of(findings.estimate(prompt)))
            }
            Cost::Reply(path) => (findings.number(path), reserved),
            Cost::Bytes => (Some(passed.bytes), 0),
            Cost::Fixed(_) | Cost::Response(_) => (Some(reserved), 0),
        };
        if passed.is_whole && !passed.is_error {
            self.gauge.iter().for_each(|gauge| gauge.note(reported.is_some()));
        }
        let cost = match reported {
            None if passed.is_error => 0,
            _ if passed.is_whole => reported.unwrap_or(guess),
            _ => reported.unwrap_or(0).max(guess).max(reserved),
        };
        cost.min(MAX_LIMIT)
    }

    fn stated_cost(&self, fields: &HeaderMap) -> Option<u64> {
        let Cost::Response(header) = &self.cost else { return None };
        let number = |line: &[u8]| str::from_utf8(line).ok()?.trim().parse::<f64>().ok().filter(|units| *units >= 0.0);
        fields.all(header).filter_map(number).map(|units| (units.ceil() as u64).min(MAX_LIMIT)).max()
    }
}

impl Side {
    fn of(self, tokens: Tokens) -> u64 {
        match self {
            Self::Both => tokens.input.saturating_add(tokens.output),
            Self::Input => tokens.input,
            Self::Output => tokens.output,
        }
    }
}

impl Cost {
    pub fn parse(text: &str) -> Parsed<Self> {
        let (kind, name) = text.split_once(':').map_or((text, None), |(kind, name)| (kind.trim(), Some(name.trim())));
        let is_path =
            |path: &str| path.split('.').all(|key| (1..=64).contains(&key.len())) && path.split('.').count() <= 16;
        match (kind.to_ascii_lowercase().as_str(), name) {
            ("tokens", None) => Ok(Self::Tokens(Side::Both)),
            ("input_tokens", None) => Ok(Self::Tokens(Side::Input)),
            ("output_tokens", None) => Ok(Self::Tokens(Side::Output)),
            ("bytes", None) => Ok(Self::Bytes),
            ("response", Some(header)) => values::header_name(header).map(Self::Response),
            ("reply", Some(path)) if is_path(path) => Ok(Self::Reply(path.to_owned())),
            _ => values::number(text, 0..=MAX_LIMIT).map(Self::Fixed).map_err(|mut invalid| {
                if text.contains(char::is_alphabetic) {
                    let known = "tokens, input_tokens, output_tokens, bytes, reply:FIELD or response:HEADER";
                    invalid.remedy = format!("write a number, {known}");
                }
                invalid
            }),
        }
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
        values::list(text, status).map(|ranges| Self(ranges.into()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, status: u16) -> bool {
        self.0.iter().any(|range| range.contains(&status))
    }
}
