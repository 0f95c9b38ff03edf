//! A policy that applies to a request, and the keys of its counters.

use smallvec::SmallVec;

use super::{Limit, Policy};
use crate::identity::subject;
use crate::limit::{CounterKey, Rule, digest};
use crate::reading::Certainty;

#[derive(Clone, Debug)]
pub struct Choice<'p> {
    pub policy: &'p Policy,
    pub certainty: Certainty,
    /// How many of the request's readings lead to these counters.
    pub(super) readings: usize,
    pub(super) subject: u64,
    pub(super) detail: u64,
    /// The values that `detail` is a digest of, where there are several.
    pub(super) digested: Vec<u64>,
}

impl<'p> Choice<'p> {
    /// For a policy that counts by `subject` alone.
    pub fn for_subject(policy: &'p Policy, subject: u64) -> Self {
        Self { policy, certainty: Certainty::Plain, readings: 1, subject, detail: 0, digested: Vec::new() }
    }

    /// With a value for each of the policy's parts that varies.
    pub fn for_values(policy: &'p Policy, values: &[u64]) -> Self {
        match *values {
            // The policy is its own subject, which spreads such counters over a cluster.
            [] => Self::for_subject(policy, subject::of_exact_text(&policy.id)),
            [subject] => Self::for_subject(policy, subject),
            [subject, detail] => Self { detail, ..Self::for_subject(policy, subject) },
            [subject, ref rest @ ..] => {
                let bytes: SmallVec<[u8; 64]> = rest.iter().flat_map(|value| value.to_be_bytes()).collect();
                Self { detail: digest(b'+', &bytes), digested: rest.to_vec(), ..Self::for_subject(policy, subject) }
            }
        }
    }

    pub fn key(&self, limit: &Limit) -> CounterKey {
        CounterKey { subject: self.subject, detail: self.detail, rule: limit.key }
    }

    /// The signposts by which a reset finds these counters from a value that their key does not show.
    pub fn signposts(&self) -> impl Iterator<Item = (CounterKey, Rule)> {
        self.digested.iter().filter_map(|value| {
            let lifetime = self.policy.limits.iter().map(|limit| limit.rule.longest_memory()).max()?;
            Some((CounterKey::signpost(self.subject, self.detail, *value), Rule::signpost(lifetime)))
        })
    }

    pub(super) fn counts_same_as(&self, other: &Self) -> bool {
        std::ptr::eq(self.policy, other.policy) && (self.subject, self.detail) == (other.subject, other.detail)
    }
}
