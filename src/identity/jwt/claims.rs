//! The values in a token's claims.

use serde_json::Value;

use crate::base::clock::{Clock, MINUTE, Throttle};
use crate::identity::clients::Fingerprint;

const MAX_CLAIM_BYTES: usize = 512;

/// The claim as one value. A list of one is its member, and a longer list is the set of its members.
pub fn value(claims: &Value, name: &str) -> Option<String> {
    let mut members: Vec<String> = members(claims, name).collect();
    members.sort();
    members.dedup();
    if members.len() <= 1 {
        return members.pop();
    }
    let set = Value::from(members).to_string();
    Some(if set.len() <= MAX_CLAIM_BYTES { set } else { Fingerprint::of(set).to_string() })
}

/// The members of a list in their order, or else the claim alone.
pub fn members(claims: &Value, name: &str) -> impl Iterator<Item = String> {
    let found = match find(claims, name) {
        Some(Value::Array(members)) => members,
        other => other.map_or(&[][..], std::slice::from_ref),
    };
    let text = |member: &Value| match member {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(member.to_string()),
        _ => None,
    };
    found.iter().filter_map(text).filter(move |text| !text.is_empty() && is_short_enough(text, name))
}

fn is_short_enough(text: &str, name: &str) -> bool {
    static LOG: Throttle = Throttle::new();
    let length = text.len();
    if length > MAX_CLAIM_BYTES && LOG.allow(Clock::system().now(), MINUTE) {
        tracing::warn!(
            "a token's claim {name:?} has {length} bytes, over the limit of {MAX_CLAIM_BYTES}, and counts as absent"
        );
    }
    length <= MAX_CLAIM_BYTES
}

/// By its name or, failing that, by a dotted path. A step may have dots of its own, as a name that is a URL has.
fn find<'c>(claims: &'c Value, name: &str) -> Option<&'c Value> {
    let below = |(dot, _)| find(claims.get(&name[..dot])?, &name[dot + 1..]);
    claims.get(name).or_else(|| name.match_indices('.').find_map(below))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_list_is_the_set_of_its_members() {
        let claims = json!({"one": ["a"], "ab": ["a", "b"], "ba": ["b", "a", "b"], "none": [], "text": "a,b"});
        let [one, ab, ba, none, text] = ["one", "ab", "ba", "none", "text"].map(|name| value(&claims, name));
        assert_eq!((one.as_deref(), none), (Some("a"), None));
        assert!(ab.is_some() && ab == ba && ab != text);
    }

    #[test]
    fn a_path_may_pass_through_names_with_dots() {
        let claims = json!({"https://a.test/claims": {"my.app": {"role": 7}}});
        assert_eq!(value(&claims, "https://a.test/claims.my.app.role").as_deref(), Some("7"));
    }
}
