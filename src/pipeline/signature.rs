//! The signature of a client that must sign its requests.

use super::{Body, Decision, Pipeline, Refusal};
use crate::identity::signature::{self, Expected};
use crate::limit::{Algorithm, CounterKey, FailureMode, Rate, Rule, Window};
use crate::observe::Suspicion;
use crate::store::Claim;

impl Pipeline {
    pub(super) async fn check_signature(
        &self,
        decision: &mut Decision<'_>,
        body: &mut impl Body,
    ) -> Result<(), Refusal> {
        let outcome = self.verify_signature(decision, body).await;
        if outcome.as_ref().is_err_and(|refusal| refusal.code == super::Code::InvalidSignature) {
            decision.suspicions.push(Suspicion::BadSignature);
        }
        outcome
    }

    async fn verify_signature(&self, decision: &mut Decision<'_>, body: &mut impl Body) -> Result<(), Refusal> {
        let (head, settings) = (decision.request.head, &decision.snapshot.settings);
        let Some(client) = decision.caller.client() else { return Ok(()) };
        let began = decision.now;
        let secrets = self.signing_secrets(decision.snapshot, client, began);
        let secrets = secrets.filter(|secret| began < secret.expires).map(|secret| &secret.bytes[..]);
        let mut expected = Expected {
            key_id: &client.name,
            scheme: decision.scheme(),
            now: decision.now,
            max_age: settings.max_signature_age,
        };
        signature::verify(head, &expected, secrets.clone()).map_err(Refusal::invalid_signature)?;
        signature::verify_digest(head, &body.whole(settings.max_signed_body).await?)
            .map_err(Refusal::invalid_signature)?;
        // A body sent slowly must not carry an old signature past the time for which it is remembered.
        expected.now = self.shared.clock.now();
        let signature = signature::verify(head, &expected, secrets).map_err(Refusal::invalid_signature)?;

        // Each signature is a counter with a limit of one, for as long as it could be fresh.
        let once = Rate { limit: 1, window: Window::Millis(2 * settings.max_signature_age + 1) };
        let key = CounterKey::of_signature(&signature);
        let on_failure =
            if settings.on_failure == FailureMode::Closed { FailureMode::Closed } else { FailureMode::Local };
        let claim = Claim { on_failure, ..Claim::new(key, Rule::new(Algorithm::SlidingWindow, once, None), 1) };
        decision.now = expected.now;
        if claim.is_refused_by(&self.consult(&[claim], decision.charges()).await?[0]) {
            Err(Refusal::invalid_signature("The signature has been used before"))
        } else {
            Ok(())
        }
    }
}
