//! The value of one cookie.

use cookie::Cookie;
use http::HeaderMap;
use http::header::COOKIE;
use percent_encoding::percent_decode_str;

use super::{Certainty, Found, form};
use crate::base::fields::Fields;

pub fn find(found: &mut Found, fields: &HeaderMap, name: &str) {
    for line in fields.all(COOKIE).map(String::from_utf8_lossy) {
        // Pairs too short to hold the name cost nothing to pass.
        for pair in line.split(';').filter(|pair| pair.len() > name.len()) {
            read_pair(found, pair, name);
            // Python and older Java servers also end a cookie at a space or a comma.
            if pair.trim().contains([' ', '\t', ',']) {
                let pieces = pair.split([' ', '\t', ',']).filter_map(|piece| piece.split_once('='));
                for (_, value) in pieces.filter(|(own, _)| own.eq_ignore_ascii_case(name)) {
                    found.add_other(&decode(value));
                }
            }
        }
    }
}

fn read_pair(found: &mut Found, pair: &str, name: &str) {
    let Ok(cookie) = Cookie::parse(pair) else { return };
    if cookie.name() == name {
        found.add(&decode(cookie.value()));
    } else if form::is_spelling_of(&percent_decode_str(cookie.name()).decode_utf8_lossy(), name) {
        found.add_other(&decode(cookie.value()));
    } else {
        return;
    }
    if let Some(quoted) = cookie.value().strip_prefix('"') {
        found.lower_certainty(Certainty::Doubtful);
        found.add_other(&decode(&unescape(quoted)));
    }
}

fn decode(value: &str) -> String {
    percent_decode_str(value).decode_utf8_lossy().trim().trim_matches('"').to_owned()
}

/// The text up to the closing quote, with `\141` and `\a` both read as `a`, as Python does.
fn unescape(quoted: &str) -> String {
    let (mut text, mut rest) = (String::new(), quoted.chars());
    while let Some(next) = rest.next().filter(|next| *next != '"') {
        if next != '\\' {
            text.push(next);
        } else if let Some(byte) = rest.as_str().get(..3).and_then(|digits| u8::from_str_radix(digits, 8).ok()) {
            text.push(byte.into());
            rest.nth(2);
        } else {
            text.extend(rest.next());
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn find(fields: &HeaderMap, name: &str) -> Found {
        let mut found = Found::default();
        super::find(&mut found, fields, name);
        found
    }
    use crate::reading::found::{expected, listed};

    fn found(line: &str) -> Option<Vec<Option<u64>>> {
        let mut fields = HeaderMap::new();
        fields.add(COOKIE, line);
        listed(&find(&fields, "sid"))
    }

    #[test]
    fn every_parsers_value_is_listed() {
        for line in ["sid=abc", "xsid=b; sid = \"ABC\"", "sid=%61bc; sid=abc"] {
            assert_eq!(found(line), expected(&["abc"]), "{line}");
        }
        assert_eq!(found(r#"sid="\141b\c""#), expected(&[r"\141b\c", "abc"]));
        assert_eq!(found("sid=abc x=1"), expected(&["abc x=1", "abc"]));
        assert_eq!(found("x=1, sid=abc"), expected(&["", "abc"]));
        assert_eq!(found("sid=x; SID=abc; s%69d=abc"), expected(&["x", "abc"]));
        assert_eq!(found("sid=a; sid=b"), None);
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn no_neighbour_hides_a_cookie(before in r#"[a=;, "\\é1]{0,9}"#, after in r#"[a=;, "\\é1]{0,9}"#) {
            prop_assert_eq!(found(&format!("{before}; sid=abc; {after}")), expected(&["abc"]));
        }
    }
}
