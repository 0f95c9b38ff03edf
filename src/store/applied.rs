//! One limit of one policy, as it applies to one request.

use super::claim::{Answer, Answers, Claim};
use crate::limit::{Rule, Standing};
use crate::policy::Policy;
use crate::reading::Certainty;

#[derive(Clone, Copy, Debug)]
pub struct Applied<'a> {
    pub policy: &'a Policy,
    pub certainty: Certainty,
    pub claim: Claim,
    pub answer: Answer,
}

impl Applied<'_> {
    pub fn rule(&self) -> &Rule {
        &self.claim.rule
    }

    pub fn standing(&self) -> &Standing {
        &self.answer.standing
    }

    pub fn enforces(&self) -> bool {
        self.claim.enforces()
    }

    pub fn refuses(&self) -> bool {
        self.claim.is_refused_by(&self.answer)
    }

    /// Whether any store answered for it.
    pub fn is_counted(&self) -> bool {
        self.answer.source.is_some()
    }

    pub fn remaining(&self) -> u64 {
        self.claim.rule.capacity.saturating_sub(self.answer.standing.used)
    }

    /// `answers` are to the claims of `limits`, in their order.
    #[inline]
    pub fn set_answers(limits: &mut [Self], answers: Answers) {
        limits.iter_mut().zip(answers).for_each(|(limit, answer)| limit.answer = answer);
    }

    /// Of those that refuse, the one with the longest wait.
    pub fn refusing_longest(limits: &[Self]) -> Option<&Self> {
        limits.iter().filter(|limit| limit.refuses()).max_by_key(|limit| limit.standing().wait)
    }

    /// The runs of `limits` that belong to one policy each.
    pub fn by_policy(limits: &[Self]) -> impl Iterator<Item = &[Self]> {
        limits.chunk_by(|one, next| std::ptr::eq(one.policy, next.policy))
    }
}
