//! A map that callers cannot grow without end.

use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::ops::Deref;

use crate::base::Map;

/// Takes no new key once it holds `CAP`. It reads as a map, and grows only through its own methods.
pub struct Capped<K, V, const CAP: usize>(Map<K, V>);

impl<K: Eq + Hash, V, const CAP: usize> Capped<K, V, CAP> {
    /// `None` if the key is new and there is no room.
    pub fn entry(&mut self, key: K) -> Option<Entry<'_, K, V>> {
        self.has_room_for(&key).then(|| self.0.entry(key))
    }

    /// Falls back on the `overflow` key, which may go beyond the cap and so must have few values.
    pub fn entry_or(&mut self, key: K, overflow: impl FnOnce() -> K) -> Entry<'_, K, V> {
        let key = if self.has_room_for(&key) { key } else { overflow() };
        self.0.entry(key)
    }

    pub fn remove(&mut self, key: &K) {
        self.0.remove(key);
    }

    pub fn retain(&mut self, keep: impl FnMut(&K, &mut V) -> bool) {
        self.0.retain(keep);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    fn has_room_for(&self, key: &K) -> bool {
        self.0.len() < CAP || self.0.contains_key(key)
    }
}

impl<K, V, const CAP: usize> Default for Capped<K, V, CAP> {
    fn default() -> Self {
        Self(Map::default())
    }
}

impl<K, V, const CAP: usize> Deref for Capped<K, V, CAP> {
    type Target = Map<K, V>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_map_keeps_serving_its_keys_and_sends_new_ones_to_the_overflow() {
        let mut map = Capped::<&str, u32, 2>::default();
        for key in ["a", "b", "c", "a", "d"] {
            *map.entry_or(key, || "other").or_default() += 1;
        }
        assert_eq!((map.len(), map["a"], map["b"], map["other"]), (3, 2, 1, 2));
        assert!(map.entry("e").is_none() && map.entry("b").is_some());
    }
}
