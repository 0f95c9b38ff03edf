//! Policies to claims, and claims to a verdict.

use http::Method;

use super::waiting::may_wait;
use super::{Body, Charge, Decision, Intent, Pipeline, Refusal, Verdict};
use crate::base::head::{BodyLength, RequestHead};
use crate::identity::subject;
use crate::meter::Prompt;
use crate::policy::{Choice, Facts, Mode, Obstacle, Policy, Seen};
use crate::reading::{self, Readings};
use crate::store::{Answer, Answers, Applied, Claim, Claims, Unavailable};

/// The group of claims that only keep signposts alive.
pub(super) const SIGNPOSTS: u16 = u16::MAX;

impl Pipeline {
    pub(super) async fn select(&self, decision: &mut Decision<'_>, body: &mut impl Body) -> Result<(), Refusal> {
        if let Some(wanting) = decision.claim_for(None, Seen::Nothing)? {
            Box::pin(select_with_body(decision, wanting, body)).await?;
            decision.now = self.shared.clock.now();
        }
        Ok(())
    }

    pub(super) async fn count(&self, decision: &mut Decision<'_>, body: &impl Body) -> Result<Verdict, Refusal> {
        if decision.limits.is_empty() {
            return Ok(Verdict::Admitted);
        }
        let mut claims: Claims = decision.limits.iter().map(|limit| limit.claim).collect();
        claims.extend(decision.signposts.drain(..));
        if decision.limits.iter().any(may_wait) && matches!(decision.request.intent, Intent::Serve) {
            Box::pin(self.take_in_turn(decision, &claims, body)).await?;
        } else {
            let answers = self.consult(&claims, decision.charges()).await?;
            Applied::set_answers(&mut decision.limits, answers);
        }
        if decision.limits.iter().any(Applied::refuses) {
            return Err(Refusal::LIMITED);
        }
        let signposts = &claims[decision.limits.len()..];
        decision.charge = Charge::new(&self.counters, &decision.limits, signposts, decision.prompt_tokens);
        Ok(Verdict::Admitted)
    }

    /// Fills in where the limits stand, and charges nothing.
    pub(super) async fn peek(&self, limits: &mut [Applied<'_>]) -> Result<(), Unavailable> {
        let claims: Claims = limits.iter().map(|limit| limit.claim).collect();
        let answers = self.counters.peek(&claims).await?;
        Applied::set_answers(limits, answers);
        Ok(())
    }

    pub(super) async fn consult(&self, claims: &[Claim], charges: bool) -> Result<Answers, Refusal> {
        let outcome =
            if charges { self.counters.take(claims).await } else { Box::pin(self.counters.foresee(claims)).await };
        outcome.map_err(|_| Refusal::STORE_UNAVAILABLE)
    }
}

/// Only an enforcing policy may make the caller wait for its body to be read, or refuse it for that.
async fn select_with_body(decision: &mut Decision<'_>, wanting: &Policy, body: &mut impl Body) -> Result<(), Refusal> {
    let (head, settings) = (decision.request.head, &decision.snapshot.settings);
    let limit_for = |policy: &Policy| {
        if policy.reads_body() && policy.when.is_empty() {
            settings.max_inspected_body
        } else {
            settings.max_prompt.max(settings.max_inspected_body)
        }
    };
    let Some(enforcing) = decision.claim_for(None, Seen::ByShadows(b""))? else {
        let glimpsed = body.glimpse(limit_for(wanting)).await.unwrap_or_default();
        let plain = reading::body::decoded(head, &glimpsed, limit_for(wanting)).ok().flatten().unwrap_or_default();
        return decision.claim_for(None, Seen::ByShadows(&plain)).map(drop);
    };
    let whole = match body.whole(limit_for(enforcing)).await {
        Err(refusal) if refusal.status == Refusal::TOO_LARGE.status => None,
        other => Some(other?),
    };
    let plain = whole.as_ref().map(|whole| reading::body::decoded(head, whole, limit_for(enforcing)));
    let plain = plain.transpose()?.flatten();
    if let Some(plain) = &plain {
        decision.readings.add_from_body(head, plain)?;
    }
    let seen = match plain.as_deref() {
        Some(plain) if plain.len() <= settings.max_inspected_body => Seen::Whole(plain),
        long => Seen::Long(long),
    };
    decision.claim_for(None, seen)?.map_or(Ok(()), |_| Err(Refusal::TOO_LARGE))
}

impl<'a> Decision<'a> {
    /// Sets the limits of this request, or of a `described` one. It may instead return a policy that needs the body.
    pub(super) fn claim_for(
        &mut self,
        described: Option<(&RequestHead, &Readings<'_>)>,
        body: Seen<'_>,
    ) -> Result<Option<&'a Policy>, Refusal> {
        let (snapshot, explains) = (self.snapshot, !self.charges());
        let head = described.map_or(self.request.head, |(head, _)| head);
        let (address, ipv6_prefix) = (self.address, snapshot.settings.address.ipv6_prefix);
        let facts = Facts { head, address, ipv6_prefix, caller: &self.caller, body };
        let placings = &mut self.placings;
        placings.clear();
        let keep = |policy, placing| placings.extend(explains.then_some((policy, placing)));
        let (chosen, is_preflight) = match described {
            Some((_, readings)) => (snapshot.policies.select(&facts, readings, keep), readings.is_preflight),
            None => (snapshot.policies.select(&facts, &self.readings, keep), self.readings.is_preflight),
        };
        let mut choices = match chosen {
            Ok(choices) => choices,
            Err(Obstacle::NeedsBody(policy)) => return Ok(Some(policy)),
            Err(Obstacle::Missing(part)) => {
                return Err(Refusal::bad_request("").because(format!("The request lacks {part}")));
            }
            Err(Obstacle::Repeated(part)) => {
                return Err(Refusal::bad_request("").because(format!("The request has different values for {part}")));
            }
        };
        if is_preflight {
            choices.push(Choice::for_subject(&snapshot.preflight_policy, subject::of_address(address, ipv6_prefix)));
        }
        let counts_tokens = choices.iter().any(|choice| choice.policy.terms.counts_tokens());
        let prompt = if counts_tokens { self.prompt(body) } else { None };
        self.prompt_tokens = prompt.map(|prompt| prompt.tokens);
        self.limits.clear();
        self.signposts.clear();
        for (number, choice) in (1..SIGNPOSTS).zip(&choices) {
            let Choice { policy, certainty, .. } = *choice;
            let group = if policy.mode == Mode::Shadow { number } else { 0 };
            let on_failure = policy.on_failure.unwrap_or(snapshot.settings.on_failure);
            for limit in &policy.limits {
                let rule = policy.rule_for(limit, &self.caller, self.now);
                let cost = policy.terms.upfront_cost(prompt.as_ref(), &rule);
                let claim = Claim { key: choice.key(limit), rule, cost, group, on_failure };
                self.limits.push(Applied { policy, certainty, claim, answer: Answer::UNCOUNTED });
            }
            for (key, rule) in choice.signposts() {
                self.signposts.push(Claim { key, rule, cost: 1, group: SIGNPOSTS, on_failure });
            }
        }
        Ok(None)
    }

    /// `None` for a request that can use no tokens.
    fn prompt(&self, body: Seen<'_>) -> Option<Prompt> {
        let head = self.request.head;
        let only_fetches = matches!(head.method, Method::GET | Method::HEAD | Method::DELETE | Method::OPTIONS);
        if only_fetches && self.readings.overrides.is_empty() {
            return None;
        }
        let length = if let BodyLength::Known(length) = head.body { length } else { 0 };
        Some(match (body, body.bytes()) {
            (_, Some(plain @ [_, ..])) => Prompt::of(plain, reading::body::has_type(head, "multipart/")),
            (Seen::Long(_), _) => Prompt::of_length(length.max(self.snapshot.settings.max_prompt as u64)),
            _ => Prompt::of_length(length),
        })
    }
}
