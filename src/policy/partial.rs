//! A segment of a pattern that is only partly fixed: `{id}.json`, `v{number}`, `{name}:cancel`, `login.*` or `:id.*`.

use crate::reading::path;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Partial {
    before: String,
    /// The parameter between `before` and `after`.
    pub(super) name: Option<String>,
    after: String,
    /// Whether a dot and any text may follow, or nothing.
    has_open_ending: bool,
}

impl Partial {
    pub(super) fn parse(written: &str, case_sensitive: bool) -> Option<Self> {
        let (text, has_open_ending) = written.strip_suffix(".*").map_or((written, false), |stem| (stem, true));
        let (before, name, after) = match (text.split_once('{'), text.strip_prefix(':')) {
            (Some((before, rest)), None) => rest.split_once('}').map(|(name, after)| (before, Some(name), after))?,
            (None, Some(rest)) => {
                let (name, after) = rest.split_at(rest.find('.').unwrap_or(rest.len()));
                ("", Some(name), after)
            }
            (None, None) => (text, None, ""),
            (Some(_), Some(_)) => return None,
        };
        let is_word = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c));
        let is_sound = name.map_or(!before.is_empty(), is_word)
            && [before, after].iter().all(|fixed| !fixed.contains(['{', '}', '*', '(']) && !fixed.contains(".:"))
            && (after.is_empty() || !has_open_ending);
        is_sound.then(|| Self {
            before: path::decode_segment(before, case_sensitive),
            name: name.map(str::to_owned),
            after: path::decode_segment(after, case_sensitive),
            has_open_ending,
        })
    }

    /// `None` unless the segment matches, and empty if there is no parameter.
    pub(super) fn value_in<'s>(&self, segment: &'s str) -> Option<&'s str> {
        let rest = segment.strip_prefix(&self.before)?.strip_suffix(&self.after)?;
        let value = if self.has_open_ending { stem(rest) } else { rest };
        (value.is_empty() == self.name.is_none()).then_some(value)
    }

    /// The [`stem`] of every segment that matches, if they all have the same.
    pub(super) fn fixed_stem(&self) -> Option<&str> {
        (self.name.is_none() || self.before.contains('.')).then(|| stem(&self.before))
    }

    pub(super) fn literal_length(&self) -> usize {
        self.before.len() + self.after.len()
    }

    pub(super) fn shape(&self) -> String {
        let parameter = if self.name.is_some() { "{}" } else { "" };
        [self.before.as_str(), parameter, &self.after, if self.has_open_ending { ".*" } else { "" }].concat()
    }
}

/// What stands before the first dot.
pub(super) fn stem(segment: &str) -> &str {
    segment.split_once('.').map_or(segment, |(stem, _)| stem)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_finds_its_value() {
        let cases = [
            ("{id}.json", "7.1.json", Some("7.1")),
            (":id.json", "7.xml", None),
            (":id.json", ".json", None),
            ("v{number}", "v2", Some("2")),
            ("{name}:cancel", "a:cancel", Some("a")),
            ("Login.*", "login", Some("")),
            ("login.*", "login.tar.gz", Some("")),
            ("login.*", "logins", None),
            (":id.*", "7.json", Some("7")),
        ];
        for (written, segment, value) in cases {
            assert_eq!(Partial::parse(written, false).unwrap().value_in(segment), value, "{written} {segment}");
        }
        for written in [".*", "{a}{b}", "{a}.json.*", "{path...}", ":id.:format", "{a", "{}x", "(a|b).*"] {
            assert_eq!(Partial::parse(written, false), None, "{written}");
        }
    }
}
