//! Finds a field in a JSON or form body, noticing repeats that a map would hide.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::parts::Found;
use crate::message::{Fields, Known};

pub fn find(fields: &Fields, body: &[u8], path: &str) -> Found {
    let has_type = |word: &str| {
        let mut media_types = fields.all(Known::ContentType).filter_map(|kind| kind.split(|byte| *byte == b';').next());
        media_types.any(|kind| String::from_utf8_lossy(kind).to_ascii_lowercase().contains(word))
    };
    // Read as plain text, these could show us one value and the backend another.
    let is_encoded = fields.named("content-encoding").any(|coding| !coding.eq_ignore_ascii_case(b"identity"));
    if is_encoded || has_type("multipart/") {
        return Found::Nothing;
    }
    // Many backends parse JSON whatever the content type says, so both readings count.
    let mut found = Found::Nothing;
    let mut json = serde_json::Deserializer::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body));
    if (Seeker { path: Some(path), found: &mut found }).deserialize(&mut json).is_err() {
        found = Found::Nothing;
    }
    if has_type("json") && !has_type("urlencoded") { found } else { found.and_form_field(body, path) }
}

struct Seeker<'a> {
    /// What is left of the dotted path, or `None` at its end.
    path: Option<&'a str>,
    found: &'a mut Found,
}

impl Seeker<'_> {
    fn meet<E>(self, value: impl fmt::Display) -> Result<(), E> {
        if self.path.is_none() {
            *self.found = self.found.and(&value.to_string());
        }
        Ok(())
    }

    /// The path that remains below `key`. Some backends ignore the case of keys, so we do too.
    fn below<'p>(path: &'p str, key: &str) -> Option<Option<&'p str>> {
        let (first, rest) = path.split_once('.').map_or((path, None), |(first, rest)| (first, Some(rest)));
        let folded = |text: &str| text.to_uppercase().to_lowercase();
        (first.eq_ignore_ascii_case(key) || (!key.is_ascii() && folded(first) == folded(key))).then_some(rest)
    }
}

impl<'de> DeserializeSeed<'de> for Seeker<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Seeker<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("any JSON value")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(key) = map.next_key::<String>()? {
            match self.path.and_then(|path| Self::below(path, &key)) {
                Some(path) => map.next_value_seed(Seeker { path, found: self.found })?,
                None => drop(map.next_value::<IgnoredAny>()?),
            }
        }
        self.meet("")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        for position in 0usize.. {
            let more = match self.path.and_then(|path| Self::below(path, itoa::Buffer::new().format(position))) {
                Some(path) => items.next_element_seed(Seeker { path, found: self.found })?.is_some(),
                None => items.next_element::<IgnoredAny>()?.is_some(),
            };
            if !more {
                break;
            }
        }
        self.meet("")
    }

    fn visit_str<E>(self, value: &str) -> Result<(), E> {
        self.meet(value)
    }

    fn visit_u64<E>(self, value: u64) -> Result<(), E> {
        self.meet(value)
    }

    fn visit_i64<E>(self, value: i64) -> Result<(), E> {
        self.meet(value)
    }

    fn visit_f64<E>(self, value: f64) -> Result<(), E> {
        self.meet(value)
    }

    fn visit_bool<E>(self, value: bool) -> Result<(), E> {
        self.meet(value)
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        self.meet("")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn found(content_type: &str, body: &str, path: &str) -> Found {
        let mut fields = Fields::default();
        fields.push("Content-Type", content_type);
        find(&fields, body.as_bytes(), path)
    }

    #[test]
    fn no_spelling_shows_the_gateway_another_value() {
        let (json, form) = ("application/json", "application/x-www-form-urlencoded");
        let ann = Found::Nothing.and("ann@example.com");
        assert_eq!(found(json, r#"{"em\u0061il":" ANN@example.com","next":"/?a&email=x"}"#, "email"), ann);
        assert_eq!(found(form, "email=ann%40example.com&email=Ann@example.com", "email"), ann);
        assert_eq!(found(json, r#"{"email":"a","Email":"b"}"#, "email"), Found::Conflict);
        assert_eq!(found(json, r#"{"email":"a","email":["b"]}"#, "email"), Found::Conflict);
        assert_eq!(found(form, r#"{"email":"a","x":"&email=b&"}"#, "email"), Found::Conflict);
        assert_eq!(found("multipart/form-data; boundary=x", "&email=a&", "email"), Found::Nothing);
        assert_eq!(found(json, &"[".repeat(60_000), "email"), Found::Nothing);
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn a_dotted_path_finds_what_was_written(value in ".{0,20}", noise in ".{0,20}") {
            let body = serde_json::json!({"email": noise, "users": [noise, {"name": noise, "email": value}]});
            prop_assert_eq!(found("application/json", &body.to_string(), "users.1.email"), Found::Nothing.and(&value));
        }
    }
}
