//! Blocks, identity and signatures: the steps that say who is calling and whether they may.

use super::{Body, Decision, Intent, Pipeline, Refusal};
use crate::identity::blocks::BlockKind;
use crate::identity::clients::{Fingerprint, is_well_formed_key};
use crate::identity::jwt::TokenFault;
use crate::identity::signature::{self, Expected};
use crate::identity::{Caller, bearer};
use crate::limit::{Algorithm, CounterKey, FailureMode, Rate, Rule, Window, digest};
use crate::message::Known;
use crate::observe::{List, Suspicion};
use crate::store::Claim;

const MALFORMED_KEY: Refusal = Refusal::unauthorized("Invalid API key format");
const UNKNOWN_KEY: Refusal = Refusal::unauthorized("API key not found");

impl Decision<'_> {
    pub(super) fn must_be_signed(&self) -> bool {
        let secrets = &self.snapshot.clients.signing_secrets;
        !matches!(self.caller, Caller::Named(_))
            && self.caller.client().is_some_and(|client| secrets.contains_key(&client.subject))
    }
}

impl Pipeline {
    pub(super) fn check_address(&self, decision: &mut Decision<'_>) -> Result<(), Refusal> {
        if let Some((network, entry)) = decision.snapshot.blocklist.listing(decision.address, decision.now) {
            decision.listed = Some((List::Block, network));
            return Err(Refusal::blocked("ip_blocklist", entry.description.clone()));
        }
        refuse_for(self.shared.blocks.reason(|set| set.on_address(decision.address, decision.now)))
    }

    pub(super) fn identify(&self, decision: &mut Decision<'_>) -> Result<(), Refusal> {
        let snapshot = decision.snapshot;
        decision.caller = if let Intent::Explain(Some(client)) | Intent::Replay(Some(client)) = decision.request.intent
        {
            Caller::Named(client)
        } else if let Some(caller) = self.by_key(decision)?.or_else(|| self.by_token(decision)) {
            caller
        } else {
            snapshot
                .clients
                .ranges
                .narrowest(decision.address, |_| true)
                .map_or(Caller::Anonymous, |(_, client)| Caller::Range(client))
        };
        match decision.caller.client() {
            Some(client) => refuse_for(self.shared.blocks.reason(|set| set.on_client(client.subject, decision.now))),
            None if snapshot.settings.require_identity && !matches!(decision.request.intent, Intent::Replay(_)) => {
                Err(Refusal::unauthorized(if snapshot.jwt.is_some() {
                    "An API key or a valid token is required"
                } else {
                    "API key is required"
                }))
            }
            None => Ok(()),
        }
    }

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

    fn by_key<'a>(&self, decision: &mut Decision<'a>) -> Result<Option<Caller<'a>>, Refusal> {
        let (settings, clients) = (&decision.snapshot.settings, &decision.snapshot.clients);
        let mut lines = decision.request.head.fields.named(&settings.api_key_header).map(<[u8]>::trim_ascii);
        let Some(line) = lines.next().filter(|_| settings.require_identity || !clients.keys.is_empty()) else {
            return Ok(None);
        };
        let key = if settings.api_key_header == "authorization" { bearer(line).unwrap_or(line) } else { line };
        if !is_well_formed_key(key) || lines.any(|other| other != line) {
            return Err(MALFORMED_KEY);
        }
        let (fingerprint, now) = (Fingerprint::of(key), decision.now);
        let block = |kind| self.shared.blocks.reason(|set| set.on_key(kind, fingerprint, now));
        let client = clients.usable_key(&fingerprint, decision.now);
        if let Some(reason) = block(BlockKind::ApiKey) {
            decision.caller = client.map_or(Caller::Anonymous, |client| Caller::Key(client, fingerprint));
            refuse_for(Some(reason))?;
        }
        if client.is_none() && !clients.keys.contains_key(&fingerprint) {
            decision.suspicions.push(Suspicion::KeyGuessing);
        }
        let client = client.filter(|_| block(BlockKind::RevokedKey).is_none());
        client.map(|client| Some(Caller::Key(client, fingerprint))).ok_or(UNKNOWN_KEY)
    }

    fn by_token<'a>(&self, decision: &mut Decision<'a>) -> Option<Caller<'a>> {
        let rules = decision.snapshot.jwt.as_ref()?;
        let mut lines = decision.request.head.fields.all(Known::Authorization);
        // With two, the backend might go by the one that we did not count.
        let text = lines.next().filter(|_| lines.next().is_none()).and_then(bearer)?;
        let fetched = self.shared.key_set.current();
        let generations = (decision.snapshot.generation, fetched.generation);
        let keys = if decision.snapshot.settings.jwks.is_some() { &fetched.keys[..] } else { &[] };
        match self.tokens.lock().get_or_verify(text, generations, || rules.verify(text, keys)) {
            Ok(token) => return token.is_valid_at(decision.now).then_some(Caller::Token(token)),
            Err(TokenFault::Forged) => decision.suspicions.push(Suspicion::ForgedToken),
            Err(TokenFault::UnknownKey) => self.shared.key_set.ask_for_refresh(),
            Err(TokenFault::Unusable) => {}
        }
        None
    }

    async fn verify_signature(&self, decision: &Decision<'_>, body: &mut impl Body) -> Result<(), Refusal> {
        let (head, settings) = (decision.request.head, &decision.snapshot.settings);
        let Some(client) = decision.caller.client() else { return Ok(()) };
        let secrets = decision.snapshot.clients.signing_secrets.get(&client.subject).into_iter().flatten();
        let secrets = secrets.filter(|secret| decision.now < secret.expires).map(|secret| &secret.bytes[..]);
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
        let key = CounterKey { subject: digest(b's', &signature), ..CounterKey::default() };
        let on_failure =
            if settings.on_failure == FailureMode::Closed { FailureMode::Closed } else { FailureMode::Local };
        let mut seen =
            [Claim { on_failure, pinned: true, ..Claim::new(key, Rule::new(Algorithm::SlidingWindow, once, None), 1) }];
        self.consult(&mut seen, decision.charges(), expected.now).await?;
        if seen[0].refuses() { Err(Refusal::invalid_signature("The signature has been used before")) } else { Ok(()) }
    }
}

fn refuse_for(block_reason: Option<String>) -> Result<(), Refusal> {
    block_reason.map_or(Ok(()), |reason| Err(Refusal::blocked("blocked", reason)))
}
