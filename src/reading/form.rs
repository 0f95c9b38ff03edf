//! Queries and URL-encoded forms.

use std::borrow::Cow;

use percent_encoding::percent_decode;

use super::Found;

/// Adds what the standard finds under `name`, and then what looser parsers do.
pub fn find(found: &mut Found, form: &[u8], name: &str) {
    for (own, value) in pairs(form.split(|byte| *byte == b'&'), name.len()) {
        if own == name {
            found.add(&decode(value));
        }
    }
    find_others(found, form, name);
}

pub(super) fn find_others(found: &mut Found, form: &[u8], name: &str) {
    // A value that holds a semicolon ends there only for some.
    let whole = form.contains(&b';').then(|| pairs(form.split(|byte| *byte == b'&'), name.len()));
    for (own, value) in lenient_pairs(form, name.len()).chain(whole.into_iter().flatten()) {
        if is_spelling_of(&own, name) {
            found.add_other(&decode(value));
        }
    }
}

/// Pairs as older parsers split them, at semicolons too.
pub(super) fn lenient_pairs(form: &[u8], shortest_name: usize) -> impl Iterator<Item = (Cow<'_, str>, &[u8])> {
    pairs(form.split(|byte| matches!(byte, b'&' | b';')), shortest_name)
}

/// ASP.NET ignores case. PHP drops leading spaces, and writes `_` for `.`, a space and `[`. Rails, PHP and Express
/// read `user[email]` as `user.email`, and `email[]` and `email[0]` as a list under `email`.
pub(super) fn is_spelling_of(sent: &str, name: &str) -> bool {
    fn letters(text: &str) -> impl Iterator<Item = u8> {
        let folded = |byte: u8| if matches!(byte, b'.' | b' ' | b'[') { b'_' } else { byte.to_ascii_lowercase() };
        text.bytes().take_while(|byte| *byte != 0).filter(|byte| *byte != b']').map(folded)
    }
    let sent = sent.trim_start();
    let list_name = sent.strip_suffix(']').and_then(|open| open.trim_end_matches(char::is_numeric).strip_suffix('['));
    let bracketed = sent.strip_prefix('[');
    [Some(sent), list_name, bracketed].into_iter().flatten().any(|sent| letters(sent).eq(letters(name)))
}

pub(super) fn decode(text: &[u8]) -> Cow<'_, str> {
    if !text.iter().any(|byte| matches!(byte, b'%' | b'+')) {
        return String::from_utf8_lossy(text);
    }
    let spaced: Vec<u8> = text.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
    percent_decode(&spaced).decode_utf8_lossy().into_owned().into()
}

/// Decoded names with their raw values. Names too short to be the one sought cost nothing to pass.
fn pairs<'a>(
    pieces: impl Iterator<Item = &'a [u8]>,
    shortest_name: usize,
) -> impl Iterator<Item = (Cow<'a, str>, &'a [u8])> {
    pieces.filter_map(move |pair| {
        let end = pair.iter().position(|byte| *byte == b'=').unwrap_or(pair.len());
        (end >= shortest_name).then(|| (decode(&pair[..end]), pair.get(end + 1..).unwrap_or_default()))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::reading::found::{expected, listed};

    fn found(form: &str, name: &str) -> Option<Vec<Option<u64>>> {
        let mut found = Found::default();
        find(&mut found, form.as_bytes(), name);
        listed(&found)
    }

    #[test]
    fn every_parsers_value_is_listed() {
        assert_eq!(found("x=1&u=Ann+&%75=%61nn", "u"), expected(&["ann"]));
        assert_eq!(found("u=bob&U=ann", "u"), expected(&["bob", "ann"]));
        assert_eq!(found("x=1;u=ann", "u"), expected(&["", "ann"]));
        assert_eq!(found("u=ann;x", "u"), expected(&["ann;x", "ann"]));
        assert_eq!(found("u[]=ann&u%5B1%5D=bob", "u"), expected(&["", "ann", "bob"]));
        assert_eq!(found("user[email]=ann", "user.email"), expected(&["", "ann"]));
        assert_eq!(found("u=ann%00x", "u"), expected(&["ann\0x", "ann"]));
        assert_eq!(found("u=a&u=b", "u"), None);
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn the_usual_value_is_the_standards(form in "(u|%75|=|&|;|\\+|%|%2|a|B){0,12}") {
            let mut standard = Found::default();
            form_urlencoded::parse(form.as_bytes()).filter(|(name, _)| name == "u").for_each(|(_, value)| standard.add(&value));
            prop_assert_eq!(found(&form, "u").map(|values| values[0]), listed(&standard).map(|values| values[0]));
        }
    }
}
