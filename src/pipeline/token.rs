//! The caller that a bearer token stands for.

use std::sync::Arc;

use super::{Decision, Pipeline};
use crate::config::Snapshot;
use crate::identity::jwt::{Token, TokenFault};
use crate::identity::{Caller, subject};
use crate::observe::Suspicion;

impl Pipeline {
    /// `None` for a token that cannot be verified, whose caller is anonymous.
    pub(super) async fn by_token<'a>(&self, decision: &mut Decision<'a>, text: &[u8]) -> Option<Caller<'a>> {
        let verified = match self.verify_token(decision.snapshot, text) {
            // Boxed, so that every other request's future does without its timer.
            Err(TokenFault::UnknownKey | TokenFault::WrongKey) => Box::pin(self.with_fresh_keys(decision, text)).await,
            other => other,
        };
        match verified {
            Ok(token) => return token.is_valid_at(decision.now).then_some(Caller::Token(token)),
            Err(TokenFault::Forged | TokenFault::WrongKey) => decision.suspicions.push(Suspicion::ForgedToken),
            // The provider may have gone back to it.
            Err(TokenFault::RetiredKey) => self.shared.key_set.ask_for_refresh(),
            Err(TokenFault::UnknownKey | TokenFault::Unusable) => {}
        }
        None
    }

    fn verify_token(&self, snapshot: &Snapshot, text: &[u8]) -> Result<Arc<Token>, TokenFault> {
        let rules = snapshot.jwt.as_ref().ok_or(TokenFault::Unusable)?;
        let fetched = self.shared.key_set.current();
        let verify = || rules.verify(text, snapshot.settings.jwks.is_some().then_some(&fetched.keys));
        self.tokens.lock().get_or_verify(text, (snapshot.generation, fetched.generation), verify)
    }

    async fn with_fresh_keys(&self, decision: &mut Decision<'_>, text: &[u8]) -> Result<Arc<Token>, TokenFault> {
        let (snapshot, key_set) = (decision.snapshot, &self.shared.key_set);
        let address = subject::of_address(decision.address, snapshot.settings.address.ipv6_prefix);
        if key_set.wait_for_refresh(address, decision.now).await {
            decision.now = self.shared.clock.now();
        }
        let verified = self.verify_token(snapshot, text);
        if verified.is_err() {
            key_set.note_wait_in_vain(address);
        }
        verified
    }
}
