//! A field of a JSON body, with the repeats that a map would hide.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::Found;

/// Says whether the body is JSON. One that only a lenient parser could find the field in is a conflict.
pub fn find(found: &mut Found, body: &[u8], path: &str, is_stated: bool) -> bool {
    let mut strict = found.clone();
    let mut json = serde_json::Deserializer::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body));
    let seeker = Seeker { path: Some(path), in_list: false, found: &mut strict };
    if seeker.deserialize(&mut json).and_then(|()| json.end()).is_ok() {
        *found = strict;
        return true;
    }
    // Byte-order marks and the zero bytes of UTF-16 and UTF-32 are passed over.
    let start = body.iter().find(|byte| byte.is_ascii_graphic());
    if (is_stated || matches!(start, Some(b'{' | b'[' | b'/'))) && may_name(body, path) {
        found.give_up();
    }
    false
}

/// Whether the path's last key could stand anywhere in the text, plainly or behind escapes.
fn may_name(body: &[u8], path: &str) -> bool {
    let key = path.rsplit('.').find(|key| key.parse::<usize>().is_err()).unwrap_or(path).to_lowercase();
    let text = String::from_utf8_lossy(body).replace('\0', "").to_uppercase().to_lowercase();
    text.contains(&key) || text.contains('\\')
}

struct Seeker<'a> {
    /// What is left of the dotted path, or `None` at its end.
    path: Option<&'a str>,
    /// Whether this is a member of a list that stands where the value should. Some backends take it for the value.
    in_list: bool,
    found: &'a mut Found,
}

impl Seeker<'_> {
    fn meet<E>(self, value: impl fmt::Display) -> Result<(), E> {
        match self.path {
            None if self.in_list => self.found.add_other(&value.to_string()),
            None => self.found.add(&value.to_string()),
            Some(_) => {}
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
                Some(path) => map.next_value_seed(Seeker { path, in_list: false, found: self.found })?,
                None => drop(map.next_value::<IgnoredAny>()?),
            }
        }
        self.meet("")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        for position in 0usize.. {
            let below = self.path.map_or(Some(None), |path| Self::below(path, itoa::Buffer::new().format(position)));
            let in_list = self.path.is_none();
            let more = match below {
                Some(path) => items.next_element_seed(Seeker { path, in_list, found: self.found })?.is_some(),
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
