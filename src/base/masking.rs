//! Keeps secrets out of messages and of the history, also where someone has put one in the wrong place.

/// Stands where a secret was.
pub const HIDDEN: &str = "(hidden)";

/// `text` without what is a secret wherever it stands: a URL's credentials and query, and anything that looks random.
pub fn mask(text: &str) -> String {
    let mut masked = String::with_capacity(text.len());
    for word in text.split_inclusive(char::is_whitespace) {
        let bare = word.trim_end();
        push_without_random_runs(&without_url_secrets(bare), &mut masked);
        masked.push_str(&word[bare.len()..]);
    }
    masked
}

/// Hides each piece of `message` that [`super::invalid::quoted`] made and that `may_show` does not accept.
pub fn hide_quotations(message: &str, may_show: impl Fn(&str) -> bool) -> String {
    let (mut shown, mut rest) = (String::new(), message);
    while let Some((before, quotation)) = rest.split_once('"') {
        let (inner, after) = split_at_closing_quote(quotation);
        shown.push_str(before);
        if may_show(inner) {
            shown.extend(["\"", inner, "\""]);
            rest = after;
        } else {
            shown.push_str(HIDDEN);
            rest = after.trim_start_matches('…');
        }
    }
    shown + rest
}

/// A short word, such as a mistyped tier, or something like a date. No usable secret looks like either.
pub fn is_word_or_date(text: &str) -> bool {
    let is_word = |word: &str| word.len() <= 12 && word.bytes().all(|byte| byte.is_ascii_alphabetic());
    let mut parts = text.split(['/', '.', '-', ':', ',', ' ']);
    let is_date = text.len() <= 24 && parts.all(|part| part.len() <= 4 && part.bytes().all(|b| b.is_ascii_digit()));
    is_word(text) || is_date
}

fn split_at_closing_quote(text: &str) -> (&str, &str) {
    let mut is_escaped = false;
    for (at, byte) in text.bytes().enumerate() {
        if byte == b'"' && !is_escaped {
            return (&text[..at], &text[at + 1..]);
        }
        is_escaped = byte == b'\\' && !is_escaped;
    }
    (text, "")
}

fn without_url_secrets(word: &str) -> String {
    let (scheme, rest) = word.split_at(word.find("://").map_or(0, |at| at + "://".len()));
    // An e-mail address has no colon before its @.
    let credentials = rest.rsplit_once('@').filter(|(before, _)| !scheme.is_empty() || before.contains(':'));
    // With both, an @ may be the query's and a ? the password's, so neither side is safe.
    if credentials.is_some() && rest.contains(['?', '#']) {
        return format!("{scheme}{HIDDEN}");
    }
    if let Some((_, host)) = credentials {
        return format!("{scheme}{HIDDEN}@{host}");
    }
    match rest.split_once(['?', '#']).filter(|_| !scheme.is_empty()) {
        Some((path, _)) => format!("{scheme}{path}?{HIDDEN}"),
        None => word.to_owned(),
    }
}

fn push_without_random_runs(word: &str, masked: &mut String) {
    let ends_run = |c: char| !c.is_ascii_alphanumeric() && !matches!(c, '_' | '-' | '+');
    for piece in word.split_inclusive(ends_run) {
        let run = piece.trim_end_matches(ends_run);
        // A key's id is made to be shown.
        let is_hidden = looks_random(run) && !masked.ends_with("sha256:");
        masked.extend([if is_hidden { HIDDEN } else { run }, &piece[run.len()..]]);
    }
}

/// Names such as `users-id-0123456789ab`, which is a derived policy id, do not.
fn looks_random(run: &str) -> bool {
    let has = |text: &str, kind: fn(&u8) -> bool| text.as_bytes().iter().any(kind);
    let is_long = |part: &str| part.len() >= 28 || (part.len() >= 16 && has(part, u8::is_ascii_digit));
    let is_mixed =
        [u8::is_ascii_digit, u8::is_ascii_lowercase, u8::is_ascii_uppercase].iter().all(|kind| has(run, *kind));
    let is_uuid = run.len() >= 32 && run.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-');
    let has_letters = has(run, u8::is_ascii_alphabetic);
    has_letters && (run.split(['_', '-']).any(is_long) || (run.len() >= 20 && is_mixed) || is_uuid)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_masked_and_what_surrounds_them_stays() {
        let cases = [
            ("redis://ann:p@ss@host:1/2", "redis://(hidden)@host:1/2"),
            ("ann:pass@host", "(hidden)@host"),
            ("see https://a.test/keys?token=x now", "see https://a.test/keys?(hidden) now"),
            ("https://a.test/?user=a@b&token=x", "https://(hidden)"),
            ("was ak_7Qm2Xv9L-r4Tz8Kd3_Wn6B.", "was (hidden)."),
            ("/hook/0f8fad5b-d9cb-469f-a165-70867728950e", "/hook/(hidden)"),
        ];
        for (text, masked) in cases {
            assert_eq!(mask(text), masked);
        }
        let id = format!("sha256:{}", "0a".repeat(16));
        for text in ["ann@a.test", "/a?b=1", "users-id-0123456789ab", "2027-03-04T12:00:00Z", "2001:db8::/32", &id] {
            assert_eq!(mask(text), text);
        }
    }

    #[test]
    fn a_quotation_is_hidden_whole() {
        let message = r#""a\"b\\" or "gold" or "03/04/2027" or "key-1"… is wrong"#;
        assert_eq!(
            hide_quotations(message, is_word_or_date),
            r#"(hidden) or "gold" or "03/04/2027" or (hidden) is wrong"#
        );
    }
}
