//! The API key and the token that a backend may find in a request.

use std::borrow::Cow;

use base64::alphabet::URL_SAFE;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::prelude::*;
use http::HeaderMap;
use http::header::AUTHORIZATION;

use super::{Ambiguous, fields};
use crate::base::fields::Fields;
use crate::identity::bearer;

/// How every JSON object starts in base64.
const TOKEN_START: &[u8] = b"ey";
const LOOSE_BASE64: GeneralPurpose = GeneralPurpose::new(
    &URL_SAFE,
    GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// The key under the lower-case name `header`, trimmed. It is empty if two lines disagree.
#[inline]
pub fn api_key<'a>(fields: &'a HeaderMap, header: &str) -> Option<&'a [u8]> {
    let mut lines = fields::values(fields, header).map(<[u8]>::trim_ascii);
    let line = lines.next()?;
    if lines.any(|other| other != line) {
        return Some(b"");
    }
    Some(if header == "authorization" { bearer(line).unwrap_or(line) } else { line })
}

/// The JWT in `Authorization`. Many backends take it whatever word stands before or after it, so this does too.
pub fn token(fields: &HeaderMap) -> Result<Option<Cow<'_, [u8]>>, Ambiguous> {
    let mut token: Option<&[u8]> = None;
    for line in fields.all(AUTHORIZATION) {
        for word in words(line).filter(|word| is_shaped_like_a_token(word)) {
            if token.is_some_and(|earlier| earlier != word) {
                return Err(Ambiguous("The request has different tokens"));
            }
            token = Some(word);
        }
    }
    Ok(token.map(with_strict_signature))
}

fn words(mut line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let pieces = std::iter::from_fn(move || {
        let end = memchr::memchr3(b' ', b'\t', b',', line).unwrap_or(line.len());
        let (word, rest) = (!line.is_empty()).then(|| line.split_at(end))?;
        line = rest.get(1..).unwrap_or_default();
        Some(word)
    });
    pieces.map(|word| {
        let word = word.get(..6).filter(|start| start.eq_ignore_ascii_case(b"bearer")).map_or(word, |_| &word[6..]);
        word.strip_prefix(b"\"").and_then(|quoted| quoted.strip_suffix(b"\"")).unwrap_or(word)
    })
}

fn is_shaped_like_a_token(word: &[u8]) -> bool {
    // A header may also start with a line break or a space.
    let starts_well = word.starts_with(TOKEN_START) || word.starts_with(b"ew") || word.starts_with(b"I");
    starts_well && memchr::memchr_iter(b'.', word).count() == 2
}

/// The signature does not cover its own spelling, and most libraries take padding, stray last bits and either alphabet.
fn with_strict_signature(token: &[u8]) -> Cow<'_, [u8]> {
    let (signed, signature) = token.split_at(memchr::memrchr(b'.', token).map_or(0, |dot| dot + 1));
    let ends_well = match (signature.len() % 4, signature.last()) {
        (2, Some(last)) => b"AQgw".contains(last),
        (3, Some(last)) => b"AEIMQUYcgkosw048".contains(last),
        _ => true,
    };
    if ends_well && memchr::memchr3(b'=', b'+', b'/', signature).is_none() {
        return token.into();
    }
    let url_safe = signature.iter().filter(|byte| **byte != b'=').map(|byte| match byte {
        b'+' => b'-',
        b'/' => b'_',
        other => *other,
    });
    match LOOSE_BASE64.decode(url_safe.collect::<Vec<u8>>()) {
        Ok(bytes) => [signed, BASE64_URL_SAFE_NO_PAD.encode(bytes).as_bytes()].concat().into(),
        Err(_) => token.into(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn token_in(lines: &[&str]) -> Result<Option<String>, Ambiguous> {
        let mut fields = HeaderMap::new();
        lines.iter().for_each(|line| fields.add(AUTHORIZATION, line));
        Ok(token(&fields)?.map(|token| String::from_utf8(token.into_owned()).unwrap()))
    }

    #[test]
    fn a_token_is_found_however_it_is_wrapped() {
        let spellings: [&[&str]; 7] = [
            &["Bearer eyJ.a.-Q"],
            &["bearer\teyJ.a.-Q x"],
            &["JWT \"eyJ.a.-Q\""],
            &["eyJ.a.+Q=="],
            &["BearereyJ.a.-R"],
            &["Bearer x", "Bearer eyJ.a.-Q"],
            &["Bearer eyJ.a.-Q, Bearer eyJ.a.-Q"],
        ];
        for lines in spellings {
            assert_eq!(token_in(lines), Ok(Some("eyJ.a.-Q".to_owned())), "{lines:?}");
        }
        assert_eq!(token_in(&["Basic YTpi"]), Ok(None));
        assert!(token_in(&["Bearer eyJ.a.AA", "Bearer eyJ.b.AA"]).is_err());
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn every_spelling_of_a_signature_is_one_token(signature: Vec<u8>) {
            let strict = format!("eyJ.a.{}", BASE64_URL_SAFE_NO_PAD.encode(&signature));
            prop_assert_eq!(token_in(&[&format!("Bearer {strict}")]), Ok(Some(strict.clone())));
            prop_assert_eq!(token_in(&[&format!("Bearer eyJ.a.{}", BASE64_STANDARD.encode(&signature))]), Ok(Some(strict)));
        }
    }
}
