//! Small pieces with no knowledge of rate limiting: time, text values, request heads, files, TLS and outbound calls.

pub mod background;
pub mod clock;
pub mod dates;
pub mod fetch;
pub mod fields;
pub mod files;
pub mod head;
pub mod invalid;
pub mod json;
pub mod masking;
pub mod memory;
pub mod spreadsheet;
pub mod tls;
pub mod values;

/// A hash map with a fast, randomly seeded hasher.
pub type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;

/// Random bytes from the operating system.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system provides randomness");
    bytes
}

/// The start of `text`, at most `most` bytes long and ending on a character.
pub fn clip(text: &str, most: usize) -> &str {
    &text[..text.floor_char_boundary(most)]
}

/// Property tests run the same cases every time.
#[cfg(test)]
pub fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(429), failure_persistence: None, ..Config::default() }
}
