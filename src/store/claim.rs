//! What a request asks of one counter, and the answer.

use crate::limit::{CounterKey, FailureMode, Rule, Standing};

/// The numbers are shared with `decide.lua`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Charge `cost` if everything fits.
    Take = 1,
    Peek = 2,
    /// Give back `refund` units of the earlier charge, then charge `cost` whether or not it fits.
    Amend = 3,
    Clear = 4,
}

/// Which store answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Nowhere,
    Local,
    Redis,
}

#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub key: CounterKey,
    pub rule: Rule,
    pub cost: u64,
    pub refund: u64,
    /// 0 for a limit that enforces. A shadow policy's claims share another number, and are charged together
    /// if they all fit and the request is admitted.
    pub group: u16,
    pub on_failure: FailureMode,
    /// Never dropped to make room.
    pub pinned: bool,
    pub place: Place,
    /// After any charge, except that `fits` and `wait` are as they were found.
    pub standing: Standing,
    pub charged_at: Option<u64>,
}

impl Claim {
    pub fn new(key: CounterKey, rule: Rule, cost: u64) -> Self {
        Self {
            key,
            rule,
            cost,
            refund: 0,
            group: 0,
            on_failure: FailureMode::Open,
            pinned: false,
            place: Place::Nowhere,
            standing: Standing { fits: true, ..Standing::default() },
            charged_at: None,
        }
    }

    pub fn enforces(&self) -> bool {
        self.group == 0
    }

    pub fn refuses(&self) -> bool {
        self.enforces() && !self.standing.fits
    }

    pub fn remaining(&self) -> u64 {
        self.rule.capacity.saturating_sub(self.standing.used)
    }

    /// This claim turned into an amendment of its own charge.
    pub fn amended(&self, refund: u64, cost: u64) -> Self {
        Self { refund, cost, ..*self }
    }

    pub fn fails_closed(&self) -> bool {
        self.enforces() && self.on_failure == FailureMode::Closed
    }

    pub(super) fn leave_uncounted(&mut self) {
        (self.place, self.charged_at) = (Place::Nowhere, None);
        self.standing = Standing { fits: true, ..Standing::default() };
    }
}
