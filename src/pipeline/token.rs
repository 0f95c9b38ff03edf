//! The caller that a bearer token stands for.

use super::{Decision, Pipeline};
use crate::identity::Caller;
use crate::identity::jwt::TokenFault;
use crate::observe::Suspicion;

impl Pipeline {
    /// `None` for a token that cannot be verified, whose caller is anonymous.
    pub(super) async fn by_token<'a>(&self, decision: &mut Decision<'a>, text: &[u8]) -> Option<Caller<'a>> {
        let rules = decision.snapshot.jwt.as_ref()?;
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
}
