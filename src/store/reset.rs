//! Which counters an operator's reset clears.

use std::collections::HashSet;

use crate::base::Map;
use crate::limit::CounterKey;

/// Some of the counters may still stand.
#[derive(Debug, thiserror::Error)]
#[error("{cause}; {removed} counters were reset")]
pub struct ResetFailed {
    pub cause: String,
    pub removed: usize,
}

#[derive(Debug, Default)]
pub struct Reset {
    /// By the `rule` of their keys, the values whose counters go. `None` stands for every value.
    rules: Map<u64, Option<Vec<u64>>>,
    /// The `detail` of each signpost that leads to one of those values.
    signs: HashSet<u64>,
    /// The `subject` and `detail` that those signposts lead to.
    signposted: HashSet<(u64, u64)>,
}

impl Reset {
    pub fn add_rule(&mut self, rule: u64) {
        self.rules.insert(rule, None);
    }

    /// `is_digested` says that the rule's keys may show the value only through a signpost.
    pub fn add_value(&mut self, rule: u64, value: u64, is_digested: bool) {
        if let Some(values) = self.rules.entry(rule).or_insert_with(|| Some(Vec::new())) {
            values.push(value);
        }
        self.signs.extend(is_digested.then(|| CounterKey::signpost(0, 0, value).detail));
    }

    /// Whether every key must first be shown to [`Self::follow`].
    pub(super) fn needs_signposts(&self) -> bool {
        !self.signs.is_empty()
    }

    pub(super) fn follow(&mut self, key: &CounterKey) {
        if self.signs.contains(&key.detail) {
            self.signposted.insert((key.subject, key.rule));
        }
    }

    pub(super) fn clears(&self, key: &CounterKey) -> bool {
        match self.rules.get(&key.rule) {
            None => false,
            Some(None) => true,
            Some(Some(values)) => {
                values.contains(&key.subject)
                    || values.contains(&key.detail)
                    || self.signposted.contains(&(key.subject, key.detail))
            }
        }
    }
}
