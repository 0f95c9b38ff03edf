//! Feeds the JSON reader, which would keep whole strings and numbers, a copy in which all is short and shallow.

use actson::feeder::JsonFeeder;

use super::Weight;

/// How much of one string or number is passed on.
pub const MAX_KEPT: usize = 64;
/// An object or list that lies deeper is passed on empty.
const MAX_DEPTH: u64 = 16;

#[derive(Default)]
pub struct Trimmer {
    input: Vec<u8>,
    position: usize,
    state: State,
    depth: u64,
    /// Of the present string or number.
    kept: usize,
    /// Of the latest string, whole.
    pub weight: Weight,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Outside,
    InString,
    AfterBackslash,
    /// With the number of hexadecimal digits to come.
    InEscape(u8),
}

impl Trimmer {
    pub fn fill(&mut self, data: &[u8]) {
        self.input.clear();
        self.input.extend_from_slice(data);
        self.position = 0;
    }

    pub fn restart(&mut self) {
        (self.position, self.state, self.depth, self.kept) = (self.input.len(), State::Outside, 0, 0);
    }

    fn trimmed(&mut self, byte: u8) -> Option<u8> {
        let passed = match (self.state, byte) {
            (State::Outside, b'{' | b'[') => {
                (self.depth, self.kept) = (self.depth + 1, 0);
                return (self.depth <= MAX_DEPTH + 1).then_some(byte);
            }
            (State::Outside, b'}' | b']') => {
                (self.depth, self.kept) = (self.depth.saturating_sub(1), 0);
                Some(byte)
            }
            (State::Outside, b'"') => {
                (self.state, self.kept, self.weight) = (State::InString, 0, Weight::default());
                Some(byte)
            }
            (State::Outside, b',' | b':' | b' ' | b'\t' | b'\r' | b'\n') | (State::InString, b'"') => {
                (self.state, self.kept) = (State::Outside, 0);
                Some(byte)
            }
            // Python writes NaN and -Infinity, which are not JSON.
            (State::Outside, b'N' | b'I') if self.kept <= 1 => {
                self.kept = MAX_KEPT;
                Some(b'0')
            }
            (State::Outside, _) => self.keep(byte),
            (State::InString, b'\\') => {
                self.state = State::AfterBackslash;
                None
            }
            (State::InString, _) => {
                self.weight += Weight::of_byte(byte);
                self.keep(byte.max(b' '))
            }
            (State::AfterBackslash, _) => {
                self.state = if byte == b'u' { State::InEscape(4) } else { State::InString };
                self.weight += if byte == b'u' { Weight::TOKEN } else { Weight::of_byte(b'\\') };
                self.keep(b'?')
            }
            (State::InEscape(digits), _) => {
                self.state = if digits > 1 { State::InEscape(digits - 1) } else { State::InString };
                None
            }
        };
        passed.filter(|_| self.depth <= MAX_DEPTH)
    }

    fn keep(&mut self, byte: u8) -> Option<u8> {
        self.kept = (self.kept + 1).min(MAX_KEPT + 1);
        (self.kept <= MAX_KEPT).then_some(byte)
    }
}

impl JsonFeeder for Trimmer {
    fn has_input(&self) -> bool {
        self.position < self.input.len()
    }

    fn is_done(&self) -> bool {
        false
    }

    #[inline]
    fn next_input(&mut self) -> Option<u8> {
        loop {
            let byte = *self.input.get(self.position)?;
            self.position += 1;
            if let Some(passed) = self.trimmed(byte) {
                return Some(passed);
            }
        }
    }
}
