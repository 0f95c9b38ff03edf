//! The `when` field: what must hold of a request for a policy to match.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use super::parts::parse_set;
use super::{Facts, Part, Reading, Seen};
use crate::base::invalid::{Parsed, not_a};
use crate::identity::{Caller, networks};
use crate::reading::Found;

const MAX_CONDITIONS: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Condition {
    pub part: Part,
    test: Test,
    /// Those values of a condition on `ip` that are addresses or ranges.
    ranges: Vec<IpNet>,
}

/// Patterns are in lower case, except for a claim.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Test {
    Present,
    OneOf(Vec<String>),
    NoneOf(Vec<String>),
}

impl Condition {
    pub fn parse_list(text: &str) -> Parsed<Vec<Self>> {
        parse_set(text, '&', Self::parse, (MAX_CONDITIONS, "conditions"))
    }

    fn parse(text: &str) -> Parsed<Self> {
        let wrong = || {
            not_a(text, "a condition", "write it like query:export, body:model = gpt-4*|o3 or header:X-Plan != gold")
        };
        let (name, values) = text.split_once('=').map_or((text, None), |(name, values)| (name.trim(), Some(values)));
        let negated = name.strip_suffix('!').filter(|_| values.is_some());
        if name.is_empty() || negated.unwrap_or(name).contains(['<', '>', '~', '!']) {
            return Err(wrong());
        }
        let part = Some(Part::parse(negated.unwrap_or(name).trim())?).filter(Part::varies).ok_or_else(wrong)?;
        let Some(values) = values else { return Ok(Self { part, test: Test::Present, ranges: Vec::new() }) };
        let pattern = |value: &str| {
            let bare = value.trim().trim_matches(['"', '\'']);
            if bare.is_empty() { Err(wrong()) } else { Ok(folded(&part, bare)) }
        };
        let values = values.strip_prefix('=').unwrap_or(values);
        let mut patterns = values.split('|').map(pattern).collect::<Parsed<Vec<_>>>()?;
        patterns.sort();
        let ranges =
            patterns.iter().filter(|_| part == Part::Ip).filter_map(|text| networks::parse(text).ok()).collect();
        Ok(Self { test: if negated.is_some() { Test::NoneOf(patterns) } else { Test::OneOf(patterns) }, part, ranges })
    }

    /// What the part is compared with.
    pub fn values(&self) -> &[String] {
        match &self.test {
            Test::Present => &[],
            Test::OneOf(values) | Test::NoneOf(values) => values,
        }
    }

    fn is_among_values(&self, text: &str) -> bool {
        let is_in_a_range = |address: IpAddr| self.ranges.iter().any(|range| range.contains(&address));
        self.values().iter().any(|pattern| fits(pattern, text))
            || (!self.ranges.is_empty() && text.parse().is_ok_and(is_in_a_range))
    }

    pub fn is_on_body(&self) -> bool {
        matches!(self.part, Part::Body(_))
    }

    /// What the request holds for the part, with the values' texts.
    pub(super) fn find(&self, facts: &Facts<'_>, reading: Reading<'_>, endpoint: Option<&super::Pattern>) -> Found {
        let mut found = Found::with_texts();
        match (&self.part, facts.caller) {
            (Part::Client, caller) => caller.client().into_iter().for_each(|client| found.add(&client.name)),
            (Part::Ip, _) => found.add(&facts.address.to_string()),
            (Part::Jwt(name), Caller::Token(token)) => token.claim(name).into_iter().for_each(|claim| found.add(claim)),
            (Part::Jwt(_), _) => {}
            (Part::Body(_), _) if matches!(facts.body, Seen::Long(None) | Seen::Unknown) => found.give_up(),
            (part, _) => part.add_sent(&mut found, facts, reading, endpoint),
        }
        found
    }

    /// `None` if backends may differ on it, or the value could not be read.
    pub(super) fn holds_for(&self, found: &Found) -> Option<bool> {
        let verdict = |text: Option<&str>| {
            let text = text.map(|text| folded(&self.part, text.trim()));
            let is_among = text.as_deref().is_some_and(|text| self.is_among_values(text));
            match &self.test {
                Test::Present => text.is_some(),
                Test::OneOf(_) => is_among,
                Test::NoneOf(_) => !is_among,
            }
        };
        if self.test == Test::Present && found.is_present() {
            return Some(true);
        }
        let texts = found.texts().filter(|_| !found.is_conflict())?.iter().map(|text| Some(text.as_str()));
        let mut verdicts = texts.chain((!found.is_present()).then_some(None)).map(verdict);
        let first = verdicts.next()?;
        verdicts.all(|other| other == first).then_some(first)
    }
}

fn folded(part: &Part, text: &str) -> String {
    if matches!(part, Part::Jwt(_)) { text.to_owned() } else { text.to_lowercase() }
}

/// `*` stands for any text.
fn fits(pattern: &str, text: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text.strip_prefix(start).and_then(|text| text.strip_suffix(end));
    between.and_then(|text| middle.split('*').try_fold(text, |text, piece| Some(text.split_once(piece)?.1))).is_some()
}

impl fmt::Display for Condition {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.test {
            Test::Present => self.part.fmt(formatter),
            Test::OneOf(patterns) => write!(formatter, "{} = {}", self.part, patterns.join("|")),
            Test::NoneOf(patterns) => write!(formatter, "{} != {}", self.part, patterns.join("|")),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn fits_by_trying_all(pattern: &[u8], text: &[u8]) -> bool {
        match pattern {
            [] => text.is_empty(),
            [b'*', rest @ ..] => (0..=text.len()).any(|taken| fits_by_trying_all(rest, &text[taken..])),
            [letter, rest @ ..] => text.first() == Some(letter) && fits_by_trying_all(rest, &text[1..]),
        }
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn a_star_stands_for_any_text(pattern in "[ab*]{0,6}", text in "[ab]{0,7}") {
            prop_assert_eq!(fits(&pattern, &text), fits_by_trying_all(pattern.as_bytes(), text.as_bytes()));
        }

        #[test]
        fn what_is_read_is_read_again_from_its_display(text in "((query:|body:|ip)[a-c]?( ?(=|!=|==) ?[aB*| ]{0,4})?&?){1,3}") {
            if let Ok(conditions) = Condition::parse_list(&text) {
                let shown: Vec<String> = conditions.iter().map(ToString::to_string).collect();
                prop_assert_eq!(Condition::parse_list(&shown.join(" & ")).unwrap(), conditions);
            }
        }
    }
}
