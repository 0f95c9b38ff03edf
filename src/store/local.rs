//! What this process counts by itself, on a clock that never goes back.

use serde::{Deserialize, Serialize};

use super::claim::{Amendment, Answers, Claim};
use super::embedded::{Declined, Embedded};
use crate::base::clock::Steady;
use crate::limit::CounterKey;

/// Used signatures have at least this much room, whatever `max_keys` is.
const LEAST_SIGNATURES: usize = 1_000_000;

pub struct Local {
    /// With Redis, this holds the counters of `on_failure = "local"`.
    pub counters: Embedded,
    /// Apart, because none of them may be evicted, and they would crowd out the counters.
    pub signatures: Embedded,
    pub time: Steady,
}

/// One step on the local counters. It can be sent to the process that has taken them over.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    Take(Vec<Claim>),
    Peek(Vec<Claim>),
    Amend(Vec<Amendment>),
}

impl Local {
    pub fn new(max_keys: usize, is_shared: bool, time: Steady) -> Self {
        let signatures = Embedded::new(max_keys.max(LEAST_SIGNATURES), is_shared);
        Self { counters: Embedded::new(max_keys, is_shared), signatures, time }
    }

    pub fn both(&self) -> [&Embedded; 2] {
        [&self.counters, &self.signatures]
    }

    pub fn home_of(&self, key: &CounterKey) -> &Embedded {
        if key.is_signature() { &self.signatures } else { &self.counters }
    }

    #[inline]
    pub fn take(&self, claims: &[Claim]) -> Result<Answers, Declined> {
        self.home_of_all(claims).take(claims, self.time.now())
    }

    pub fn run(&self, call: &Call) -> Result<Answers, Declined> {
        match call {
            Call::Take(claims) => self.take(claims),
            Call::Peek(claims) => self.home_of_all(claims).peek(claims, self.time.now()),
            Call::Amend(amendments) => {
                let home = amendments.first().map_or(&self.counters, |first| self.home_of(&first.receipt.claim.key));
                home.amend(amendments, self.time.now())
            }
        }
    }

    /// A signature is always claimed alone.
    fn home_of_all(&self, claims: &[Claim]) -> &Embedded {
        claims.first().map_or(&self.counters, |first| self.home_of(&first.key))
    }
}
