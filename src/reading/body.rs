//! A field of a request's body, whichever way the body is packed.

use std::borrow::Cow;
use std::io::Read;

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::header::CONTENT_TYPE;

use super::{Ambiguous, Certainty, Found, form, json, multipart};
use crate::base::fields::Fields;
use crate::base::head::RequestHead;

/// The body without its content coding, or `None` if that makes it longer than `limit`.
pub fn decoded<'a>(head: &RequestHead, body: &'a [u8], limit: usize) -> Result<Option<Cow<'a, [u8]>>, Ambiguous> {
    const UNREADABLE: Ambiguous = Ambiguous("The body's Content-Encoding must be gzip or deflate, applied once");
    let mut codings = head.fields.all("content-encoding").filter(|line| !line.eq_ignore_ascii_case(b"identity"));
    let Some(coding) = codings.next().filter(|_| !body.is_empty()) else { return Ok(Some(body.into())) };
    let has_zlib_header = body.first_chunk().is_some_and(|start| u16::from_be_bytes(*start) % 31 == 0);
    let decoder: Box<dyn Read> = match &coding.to_ascii_lowercase()[..] {
        _ if codings.next().is_some() => return Err(UNREADABLE),
        b"gzip" | b"x-gzip" => Box::new(MultiGzDecoder::new(body)),
        b"deflate" if has_zlib_header => Box::new(ZlibDecoder::new(body)),
        b"deflate" => Box::new(DeflateDecoder::new(body)),
        // Some clients name their character set here, which backends pass over.
        b"" | b"utf-8" | b"utf8" => return Ok(Some(body.into())),
        _ => return Err(UNREADABLE),
    };
    let mut plain = Vec::new();
    decoder.take(limit as u64 + 1).read_to_end(&mut plain).map_err(|_| UNREADABLE)?;
    Ok((plain.len() <= limit).then_some(plain.into()))
}

/// `body` is [`decoded`], and `path` is a name or a dotted path.
pub fn find(found: &mut Found, head: &RequestHead, body: &[u8], path: &str) {
    if head.fields.all(CONTENT_TYPE).any(multipart::hides_ascii) {
        found.give_up();
    }
    // Many backends parse JSON whatever the content type says, but not all.
    let is_json = json::find(found, body, path, has_type(head, "json"));
    let stated_type = if is_json {
        "json"
    } else if has_type(head, "multipart/") {
        multipart::find(found, head, body, path);
        "multipart/"
    } else {
        "urlencoded"
    };
    if stated_type == "urlencoded" || (is_json && !has_type(head, "json")) || has_type(head, "urlencoded") {
        form::find(found, body, path);
    }
    if !has_type(head, stated_type) || head.fields.all(CONTENT_TYPE).count() > 1 {
        found.lower_certainty(Certainty::Respelled);
    }
    // Rails, PHP and servlets give the application the query and the body as one set of parameters.
    form::find_others(found, head.query().unwrap_or("").as_bytes(), path);
}

pub fn has_type(head: &RequestHead, word: &str) -> bool {
    let mut media_types = head.fields.all(CONTENT_TYPE).filter_map(|kind| kind.split(|byte| *byte == b';').next());
    media_types.any(|kind| kind.windows(word.len()).any(|part| part.eq_ignore_ascii_case(word.as_bytes())))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn find(head: &RequestHead, body: &[u8], path: &str) -> Found {
        let mut found = Found::default();
        super::find(&mut found, head, body, path);
        found
    }
    use crate::reading::found::{expected, listed};

    const JSON: &str = "application/json";
    const FORM: &str = "application/x-www-form-urlencoded";
    const MULTIPART: &str = "multipart/form-data; boundary=edge";

    fn found(content_type: &str, body: impl AsRef<[u8]>, path: &str) -> Option<Vec<Option<u64>>> {
        let mut head = RequestHead::described("POST", "/").unwrap();
        head.add_field("Content-Type", content_type).unwrap();
        listed(&find(&head, body.as_ref(), path))
    }

    fn part(head: &str, value: &str) -> String {
        format!("--edge\r\nContent-Disposition: form-data; {head}\r\n\r\n{value}\r\n--edge--\r\n")
    }

    #[test]
    fn every_kind_of_body_gives_the_same_value() {
        let ann = expected(&["ann@example.com"]);
        assert_eq!(found(JSON, r#"{"em\u0061il":" ANN@example.com","next":"/?a&email=x"}"#, "email"), ann);
        assert_eq!(found("text/plain", r#"{"Email":"ann@example.com"}"#, "email"), ann);
        assert_eq!(found(FORM, "email=ann%40example.com&email=Ann@example.com", "email"), ann);
        assert_eq!(found(MULTIPART, part("name=\"email\"", "ann@example.com"), "email"), ann);
        assert_eq!(found(MULTIPART, part("name=email", "ann@example.com"), "email"), ann);
        assert_eq!(found(JSON, r#"{"email":["ann@example.com"]}"#, "email"), expected(&["", "ann@example.com"]));
    }

    #[test]
    fn a_body_that_cannot_hold_the_field_lacks_it() {
        let upload = part("name=\"file\"; filename=\"email\"", "&email=a&");
        for (kind, body) in [(JSON, "[".repeat(60_000)), (JSON, "{".into()), (MULTIPART, upload), (FORM, "a".into())] {
            assert_eq!(found(kind, &body, "email"), expected(&[""]), "{kind}");
        }
    }

    #[test]
    fn a_body_that_parsers_disagree_on_is_a_conflict() {
        let utf16: Vec<u8> = r#"{"email":"a"}"#.encode_utf16().flat_map(u16::to_be_bytes).collect();
        assert_eq!(found(JSON, utf16, "email"), None);
        let cases = [
            (JSON, r#"{"email":"a","Email":"b"}"#.to_owned()),
            (JSON, r#"{"email":"a","email":["b"]}"#.to_owned()),
            (JSON, r#"{"email":"a",}"#.to_owned()),
            (JSON, r#"{}{"em\u0061il":"a"}"#.to_owned()),
            (JSON, "/**/{email:'a'}".to_owned()),
            ("application/json; charset=utf-7", "{}".to_owned()),
            (FORM, r#"{"email":"a","x":"&email=b&"}"#.to_owned()),
            (FORM, r#"{"email":"a","x":NaN,"y":"&email=b&"}"#.to_owned()),
            (MULTIPART, part("name=\"x\"; name*=utf-8''%65mail", "a")),
            (MULTIPART, part("name=\"x\"; name=\"email\"", "a")),
            (MULTIPART, part("name=\"e\\mail\"", "a")),
            (MULTIPART, part("name=\"email\"\r\nContent-Transfer-Encoding: base64", "YQ==")),
            (MULTIPART, part("name=\"email\"", "a").replace('\r', "")),
            (MULTIPART, part("name=\"email\"", "a\n--edge--")),
            ("multipart/form-data", part("name=\"email\"", "a")),
        ];
        for (kind, body) in cases {
            assert_eq!(found(kind, &body, "email"), None, "{body}");
        }
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn a_dotted_path_finds_what_was_written(value in "[^\0]{0,20}", noise in ".{0,20}") {
            let body = serde_json::json!({"email": noise, "users": [noise, {"name": noise, "email": value}]});
            prop_assert_eq!(found(JSON, body.to_string(), "users.1.email"), expected(&[&value]));
        }

        #[test]
        fn no_damage_hides_a_value(spot in 0..70usize, damage in "[\r\n\" ;:,{}\\\\-]{1,2}", is_json: bool) {
            let (kind, mut body) = match is_json {
                true => (JSON, r#"{"x":1,"email":"ann"}"#.to_owned()),
                false => (MULTIPART, part("name=\"email\"", "ann")),
            };
            body.insert_str(spot.min(body.len()), &damage);
            let is_intact = body.contains(r#""email":"ann""#) || body.contains("Content-Disposition: form-data; name=\"email\"\r\n\r\nann\r\n--");
            let ann = Some(crate::identity::subject::of_text("ann"));
            prop_assert!(!is_intact || found(kind, &body, "email").is_none_or(|values| values.contains(&ann)), "{}", body);
        }
    }
}
