//! What a request to an AI backend may use, and what its reply says that it did use.

pub mod ask;
mod coding;
mod framing;
mod prompt;
mod scanner;
#[cfg(test)]
mod tests;
mod trimmer;
mod usage;

use std::io::Write;

use coding::Decoder;
pub use coding::keep_readable_codings;
use framing::Framing;
use http::HeaderMap;
pub use prompt::Prompt;
pub use scanner::Findings;
pub use usage::Tokens;

/// Reads a reply's body as it passes, in bounded memory.
pub struct Meter {
    decoder: Decoder<Framing>,
    is_unreadable: bool,
}

impl Meter {
    /// `wanted` are the dotted paths of numbers to look for beside the usage.
    pub fn new(fields: &HeaderMap, wanted: Vec<String>) -> Self {
        let (decoder, is_readable) = Decoder::for_reply(fields, Framing::new(wanted));
        Self { decoder, is_unreadable: !is_readable }
    }

    pub fn read(&mut self, data: &[u8]) {
        if !self.is_unreadable {
            self.is_unreadable = self.decoder.write_all(data).and_then(|()| self.decoder.flush()).is_err();
        }
    }

    pub fn findings(&self) -> &Findings {
        self.decoder.sink().findings()
    }

    /// Whether some of the reply was in a coding that could not be undone.
    pub fn is_unreadable(&self) -> bool {
        self.is_unreadable
    }
}

/// A guess at the size of some text, in quarters of a token.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Weight(u64);

impl Weight {
    const TOKEN: Self = Self(4);

    /// Words take about four letters a token. Digits, signs and other scripts take far fewer.
    fn of_byte(byte: u8) -> Self {
        Self(match byte {
            b'a'..=b'z' | b'A'..=b'Z' | b' ' => 1,
            // A character outside ASCII is weighed by the bytes that follow its first.
            0xc0.. => 0,
            _ => 2,
        })
    }

    fn of(text: &str) -> Self {
        Self(text.bytes().map(|byte| Self::of_byte(byte).0).sum())
    }

    fn tokens(self) -> u64 {
        self.0.div_ceil(Self::TOKEN.0)
    }
}

impl std::ops::AddAssign for Weight {
    fn add_assign(&mut self, other: Self) {
        self.0 = self.0.saturating_add(other.0);
    }
}
