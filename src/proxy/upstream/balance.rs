//! Which of a route's upstreams a request goes to.

use std::rc::Rc;

use super::health::InFlight;
use super::pool::{Loans, Pool};

/// One worker's pools for one route, in the order of its upstreams.
pub struct Group(pub Vec<Rc<Pool>>);

pub struct Choice<'a> {
    pub position: usize,
    pub pool: &'a Rc<Pool>,
    pub in_flight: Option<InFlight>,
}

impl Group {
    /// The one that the client is logged in to, else one that is due to be tried again, else the least busy. Those
    /// that are resting come last, so a route whose upstreams have all failed still tries them.
    pub fn choose(&self, tried: &[usize], loans: &Loans, now: u64) -> Option<Choice<'_>> {
        let untried = self.0.iter().enumerate().filter(|(position, _)| !tried.contains(position));
        if self.0.len() == 1 {
            return untried.map(|(position, pool)| Choice { position, pool, in_flight: None }).next();
        }
        let (position, pool) = (untried.clone())
            .find(|(_, pool)| pool.target.health.is_well() && loans.private_pool(pool).is_some())
            .or_else(|| untried.clone().find(|(_, pool)| pool.target.health.claim_retry(now)))
            .or_else(|| untried.min_by_key(|(_, pool)| pool.target.health.precedence()))?;
        Some(Choice { position, pool, in_flight: Some(pool.target.health.take_turn()) })
    }
}
