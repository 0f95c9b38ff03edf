//! Who is calling: addresses, API keys, tokens and signatures, and the secrets behind them.

pub mod address;
pub mod blocks;
pub mod clients;
pub mod jwt;
pub mod networks;
pub mod sealing;
pub mod signature;
pub mod subject;

use std::sync::Arc;

use clients::{Client, Fingerprint};
use jwt::Token;

#[derive(Clone, Debug, Default)]
pub enum Caller<'a> {
    #[default]
    Anonymous,
    Key(&'a Client, Fingerprint),
    Token(Arc<Token>),
    Range(&'a Client),
    /// Taken on trust, from a replayed log line or an operator's question.
    Named(&'a Client),
}

impl Caller<'_> {
    pub fn client(&self) -> Option<&Client> {
        match self {
            Self::Anonymous => None,
            Self::Key(client, _) | Self::Range(client) | Self::Named(client) => Some(client),
            Self::Token(token) => Some(&token.client),
        }
    }

    pub fn key(&self) -> Option<Fingerprint> {
        if let Self::Key(_, key) = self { Some(*key) } else { None }
    }

    pub fn identified_by(&self) -> &'static str {
        match self {
            Self::Anonymous => "address",
            Self::Key(..) => "api_key",
            Self::Token(_) => "jwt",
            Self::Range(_) => "cidr",
            Self::Named(_) => "name",
        }
    }
}

/// The token in an `Authorization` value.
pub fn bearer(value: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = value.split_at_checked("bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
}
