//! Names for counters that are the same on every gateway and hold none of the text they stand for.

use sha2::{Digest, Sha256};

/// Changing how any part is made orphans every stored counter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct CounterKey {
    /// Who is counted: the first `per` value.
    pub subject: u64,
    /// The other `per` values, or 0.
    pub detail: u64,
    /// The policy, algorithm and window, but not the limit's number.
    pub rule: u64,
}

impl CounterKey {
    /// For the record that a signature has been used.
    pub fn of_signature(signature: &[u8]) -> Self {
        Self { subject: digest(b's', signature), detail: 0, rule: 0 }
    }

    pub fn is_signature(&self) -> bool {
        self.rule == 0
    }

    /// For a record that leads from `value` to the counters with this `subject` and `detail`, a digest that holds it.
    pub fn signpost(subject: u64, detail: u64, value: u64) -> Self {
        Self { subject, detail: digest(b'>', &value.to_be_bytes()), rule: detail }
    }
}

/// The start of the SHA-256 of `bytes`. `kind` keeps equal bytes with different meanings apart.
pub fn digest(kind: u8, bytes: &[u8]) -> u64 {
    let hash = Sha256::new_with_prefix([kind]).chain_update(bytes).finalize();
    u64::from_be_bytes(std::array::from_fn(|index| hash[index]))
}
