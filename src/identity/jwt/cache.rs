//! Spares a token that was seen before its signature check.

use std::sync::Arc;

use super::rules::{Token, TokenFault};
use crate::base::Map;
use crate::identity::clients::Fingerprint;

const CACHED_TOKENS: usize = 50_000;

/// Tokens whose signatures have been checked.
#[derive(Default)]
pub struct TokenCache {
    /// Which rules and fetched keys they were checked with.
    checked_with: (u64, u64),
    tokens: Map<Fingerprint, Arc<Token>>,
}

impl TokenCache {
    pub fn get_or_verify(
        &mut self,
        text: &[u8],
        generations: (u64, u64),
        verify: impl FnOnce() -> Result<Token, TokenFault>,
    ) -> Result<Arc<Token>, TokenFault> {
        if std::mem::replace(&mut self.checked_with, generations) != generations {
            self.tokens.clear();
        }
        let fingerprint = Fingerprint::of(text);
        if let Some(token) = self.tokens.get(&fingerprint) {
            return Ok(Arc::clone(token));
        }
        let token = Arc::new(verify()?);
        if self.tokens.len() >= CACHED_TOKENS {
            self.tokens.clear();
        }
        self.tokens.insert(fingerprint, Arc::clone(&token));
        Ok(token)
    }
}
