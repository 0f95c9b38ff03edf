//! The names of counters in Redis, and their cluster slots.

use std::ops::RangeInclusive;

use crate::limit::CounterKey;

pub const SLOTS: usize = 16_384;

/// `<prefix>{<subject>}:<detail>:<rule>`. The braces put one subject's counters in one cluster slot.
pub fn write(name: &mut Vec<u8>, prefix: &str, key: &CounterKey) {
    name.clear();
    name.extend_from_slice(prefix.as_bytes());
    for (before, number) in [("{", key.subject), ("}:", key.detail), (":", key.rule)] {
        name.extend_from_slice(before.as_bytes());
        name.extend_from_slice(&digits(number));
    }
}

/// The key that [`write`] gave this name.
pub fn read(name: &[u8], prefix: &str) -> Option<CounterKey> {
    let (subject, rest) = str::from_utf8(name).ok()?.strip_prefix(prefix)?.strip_prefix('{')?.split_once("}:")?;
    let (detail, rule) = rest.split_once(':')?;
    let [subject, detail, rule] = [subject, detail, rule].map(|digits| u64::from_str_radix(digits, 16).ok());
    Some(CounterKey { subject: subject?, detail: detail?, rule: rule? })
}

pub fn slot(key: &CounterKey) -> u16 {
    slot_of_tag(&digits(key.subject))
}

/// `tag` is what stands between a name's braces.
pub fn slot_of_tag(tag: &[u8]) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(tag) % SLOTS as u16
}

/// A key that no counter has, in one of `slots`.
pub fn unused_in(slots: &RangeInclusive<u16>) -> CounterKey {
    let start = u64::from_be_bytes(crate::base::random());
    let scattered = |number: u64| start.wrapping_add(number.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let mut keys = (0..1_000_000).map(|number| CounterKey { subject: scattered(number), detail: start, rule: 0 });
    keys.find(|key| slots.contains(&slot(key))).unwrap_or_default()
}

fn digits(number: u64) -> [u8; 16] {
    let mut digits = [0; 16];
    hex::encode_to_slice(number.to_be_bytes(), &mut digits).expect("8 bytes make 16 digits");
    digits
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn slots_are_those_of_the_cluster_specification() {
        assert_eq!(slot_of_tag(b"123456789"), 0x31c3);
        assert_eq!(slot(&unused_in(&(77..=77))), 77);
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn a_name_reads_back(subject: u64, detail: u64, rule: u64, prefix in "[a-z:]{0,5}") {
            let (key, mut name) = (CounterKey { subject, detail, rule }, Vec::new());
            write(&mut name, &prefix, &key);
            prop_assert_eq!(read(&name, &prefix), Some(key));
        }
    }
}
