//! Policies to claims, and claims to a verdict.

use std::borrow::Cow;

use bytes::Bytes;

use super::{Body, Decision, Pipeline, Refusal, Verdict};
use crate::identity::subject;
use crate::message::RequestHead;
use crate::policy::{Choice, Facts, Mode, Obstacle, Policy};
use crate::store::Claim;

impl Pipeline {
    pub(super) async fn select(&self, decision: &mut Decision<'_>, body: &mut impl Body) -> Result<(), Refusal> {
        let (head, limit) = (decision.request.head, decision.snapshot.settings.max_inspected_body);
        let mut inspected: Option<Bytes> = None;
        while let Some(policy) = decision.claim_for(head, None, inspected.as_deref())? {
            inspected = Some(match Box::pin(body.whole(limit)).await {
                Ok(whole) => whole,
                // A shadow policy refuses nothing. If an enforcing one needs the body too, it will ask.
                Err(refusal) if policy.mode == Mode::Shadow && refusal.code == super::Code::PayloadTooLarge => {
                    decision.claim_for(head, None, Some(b""))?;
                    let enforcing =
                        decision.policies.iter().any(|policy| policy.mode == Mode::Enforce && policy.reads_body());
                    return if enforcing { Err(refusal) } else { Ok(()) };
                }
                Err(refusal) => return Err(refusal),
            });
            // The body may have taken a while, and a charge must carry the time at which it is made.
            decision.now = self.shared.clock.now();
        }
        Ok(())
    }

    pub(super) async fn count(&self, decision: &mut Decision<'_>) -> Result<Verdict, Refusal> {
        if !decision.claims.is_empty() {
            let (charges, now) = (decision.charges(), decision.now);
            self.consult(&mut decision.claims, charges, now).await?;
        }
        if decision.claims.iter().any(Claim::refuses) { Err(Refusal::LIMITED) } else { Ok(Verdict::Admitted) }
    }

    pub(super) async fn consult(&self, claims: &mut [Claim], charges: bool, now: u64) -> Result<(), Refusal> {
        let outcome = if charges {
            self.counters.take(claims, now).await
        } else {
            let fails_closed = claims.iter().any(Claim::fails_closed);
            Box::pin(self.counters.peek(claims, now))
                .await
                .or_else(|error| if fails_closed { Err(error) } else { Ok(()) })
        };
        outcome.map_err(|_| Refusal::STORE_UNAVAILABLE)
    }
}

impl<'a> Decision<'a> {
    /// Sets the claims that `head` would make. Without `body`, it may instead return a policy that needs one.
    pub(super) fn claim_for(
        &mut self,
        head: &RequestHead,
        readings: Option<&[Cow<'_, str>]>,
        body: Option<&[u8]>,
    ) -> Result<Option<&'a Policy>, Refusal> {
        let (snapshot, explains) = (self.snapshot, !self.charges());
        let (address, ipv6_prefix) = (self.address, snapshot.settings.address.ipv6_prefix);
        let facts = Facts { head, address, ipv6_prefix, caller: &self.caller, body, preflight: head.is_preflight() };
        let placings = &mut self.placings;
        placings.clear();
        let keep = |policy, placing| placings.extend(explains.then_some((policy, placing)));
        let mut choices = match snapshot.policies.select(&facts, readings.unwrap_or(&self.readings), keep) {
            Ok(choices) => choices,
            Err(Obstacle::NeedsBody(policy)) => return Ok(Some(policy)),
            Err(Obstacle::Missing(part)) => {
                return Err(Refusal::bad_request("").because(format!("The request lacks {part}")));
            }
            Err(Obstacle::Repeated(part)) => {
                return Err(Refusal::bad_request("").because(format!("The request has different values for {part}")));
            }
        };
        if facts.preflight {
            choices.push(Choice::for_subject(&snapshot.preflight_policy, subject::of_address(address, ipv6_prefix)));
        }
        self.policies.clear();
        self.claims.clear();
        for (number, choice) in (1..=u16::MAX).zip(&choices) {
            let policy = choice.policy;
            let group = if policy.mode == Mode::Shadow { number } else { 0 };
            let on_failure = policy.on_failure.unwrap_or(snapshot.settings.on_failure);
            for limit in &policy.limits {
                self.policies.push(policy);
                self.claims.push(Claim {
                    group,
                    on_failure,
                    ..Claim::new(choice.key(limit), limit.rule, policy.upfront_cost())
                });
            }
        }
        Ok(None)
    }
}
