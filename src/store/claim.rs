//! What is asked of a counter, what it answers, and how a charge is changed afterwards.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::limit::{CounterKey, FailureMode, Rule, Standing};

pub type Claims = SmallVec<[Claim; 4]>;
/// One for each claim or amendment, in their order.
pub type Answers = SmallVec<[Answer; 4]>;

/// What a request asks of one counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Claim {
    pub key: CounterKey,
    pub rule: Rule,
    pub cost: u64,
    /// 0 for a limit that enforces. A shadow policy's claims share another number, and are charged together
    /// if they all fit and the request is admitted.
    pub group: u16,
    pub on_failure: FailureMode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    /// After any charge, except that `fits` and `wait` are as they were found.
    pub standing: Standing,
    /// `None` if no store could count the claim.
    pub source: Option<Source>,
    /// The time that an amendment must quote, if the claim was charged.
    pub charged_at: Option<u64>,
}

/// Which store answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    Local,
    Redis,
}

/// A charge that a store has made.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Receipt {
    pub claim: Claim,
    pub source: Source,
    pub at: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Amendment {
    pub receipt: Receipt,
    pub change: Change,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// Gives back `refund` units of the charge, and then charges `cost` whether or not it fits.
    Adjust { refund: u64, cost: u64 },
    /// Empties the counter.
    Clear,
}

impl Claim {
    pub fn new(key: CounterKey, rule: Rule, cost: u64) -> Self {
        Self { key, rule, cost, group: 0, on_failure: FailureMode::Open }
    }

    pub fn enforces(&self) -> bool {
        self.group == 0
    }

    pub fn fails_closed(&self) -> bool {
        self.enforces() && self.on_failure == FailureMode::Closed
    }

    pub fn is_refused_by(&self, answer: &Answer) -> bool {
        self.enforces() && !answer.standing.fits
    }

    /// `None` if the answer is not of a charge.
    pub fn receipt(&self, answer: &Answer) -> Option<Receipt> {
        Some(Receipt { claim: *self, source: answer.source?, at: answer.charged_at? })
    }
}

impl Answer {
    pub const UNCOUNTED: Self =
        Self { standing: Standing { fits: true, used: 0, reset: 0, wait: 0 }, source: None, charged_at: None };
}

impl Receipt {
    /// Makes the charge come to `cost` in all.
    pub fn settled_at(self, cost: u64) -> Amendment {
        let (refund, cost) = (self.claim.cost.saturating_sub(cost), cost.saturating_sub(self.claim.cost));
        Amendment { receipt: self, change: Change::Adjust { refund, cost } }
    }

    /// Moves the charge to the present.
    pub fn renewed(self) -> Amendment {
        Amendment { receipt: self, change: Change::Adjust { refund: self.claim.cost, cost: self.claim.cost } }
    }

    pub fn cleared(self) -> Amendment {
        Amendment { receipt: self, change: Change::Clear }
    }
}

pub fn is_refused(claims: &[Claim], answers: &[Answer]) -> bool {
    claims.iter().zip(answers).any(|(claim, answer)| claim.is_refused_by(answer))
}

/// What undoes every charge among the answers.
pub fn refunds(claims: &[Claim], answers: &[Answer]) -> Vec<Amendment> {
    claims.iter().zip(answers).filter_map(|(claim, answer)| Some(claim.receipt(answer)?.settled_at(0))).collect()
}
