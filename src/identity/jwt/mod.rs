//! JSON Web Tokens. The key decides which algorithms are acceptable, never the token.

mod cache;
mod claims;
mod compact;
mod key;
mod published;
mod rules;

pub use cache::TokenCache;
pub use key::VerifyingKey;
pub use published::PublishedKeys;
pub use rules::{JwtRules, NAME_PREFIX, Token, TokenFault};
