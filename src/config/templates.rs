//! The texts of refusals, compiled once and filled in for each reply.

use std::fmt::{self, Write};

use strum::{EnumString, VariantNames};

use crate::base::Map;

/// The types that the gateway uses by itself, with their built-in texts.
pub const BUILT_IN: [(&str, &str); 4] = [
    ("rate_limit", "Rate limit exceeded. Try again in {{retryAfter}} s."),
    ("ip_blocklist", "IP address is blocklisted"),
    ("blocked", "Access is blocked"),
    ("unauthorized", "{{reason}}"),
];

/// What `{{name}}` may stand for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumString, VariantNames)]
#[strum(serialize_all = "camelCase", ascii_case_insensitive)]
pub enum Variable {
    ClientName,
    Tier,
    Limit,
    Window,
    WindowMinutes,
    Remaining,
    Reset,
    RetryAfter,
    #[strum(serialize = "clientIP")]
    ClientIp,
    Policy,
    Reason,
    ContactEmail,
    Message,
}

impl Variable {
    pub fn is_number(self) -> bool {
        matches!(
            self,
            Self::Limit | Self::Window | Self::WindowMinutes | Self::Remaining | Self::Reset | Self::RetryAfter
        )
    }
}

/// Text, and the variable that follows it.
type Piece = (String, Option<Variable>);

#[derive(Clone, Debug)]
pub struct Template {
    pub text: String,
    pieces: Vec<Piece>,
}

impl Template {
    /// A `{{name}}` that is no variable stays as text, and `unknown` hears of it.
    pub fn compile(text: &str, mut unknown: impl FnMut(&str)) -> Self {
        let (mut pieces, mut copied) = (Vec::new(), 0);
        for (open, _) in text.match_indices('{') {
            let Some(inner) = text[open..].strip_prefix("{{") else { continue };
            let length = inner.find(|c: char| !c.is_alphanumeric() && !matches!(c, '_' | ' ')).unwrap_or(inner.len());
            if !inner[length..].starts_with("}}") {
                continue;
            }
            let name = inner[..length].trim();
            match name.parse() {
                Ok(variable) => {
                    pieces.push((text[copied..open].to_owned(), Some(variable)));
                    copied = open + length + 4;
                }
                Err(_) => unknown(name),
            }
        }
        pieces.push((text[copied..].to_owned(), None));
        Self { text: text.to_owned(), pieces }
    }

    pub fn variables(&self) -> impl Iterator<Item = Variable> {
        self.pieces.iter().filter_map(|(_, variable)| *variable)
    }

    /// `value` writes each variable. What it writes is escaped, and is not searched for variables again.
    pub fn render(
        &self,
        out: &mut dyn Write,
        escape: Escape,
        value: &dyn Fn(Variable, &mut dyn Write) -> fmt::Result,
    ) -> fmt::Result {
        for (text, variable) in &self.pieces {
            out.write_str(text)?;
            if let Some(variable) = variable {
                value(*variable, &mut Escaping(escape, out))?;
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Escape {
    Nothing,
    Json,
    Markup,
}

impl Escape {
    pub fn for_content_type(content_type: &str) -> Self {
        let has = |word| content_type.to_ascii_lowercase().contains(word);
        match () {
            () if has("json") => Self::Json,
            () if has("html") || has("xml") => Self::Markup,
            () => Self::Nothing,
        }
    }
}

/// Escapes what is written through it, so that a reply needs no string for each value.
pub struct Escaping<'a>(pub Escape, pub &'a mut dyn Write);

impl Write for Escaping<'_> {
    fn write_str(&mut self, mut text: &str) -> fmt::Result {
        let Self(escape, out) = self;
        let next_special = |text: &str| match escape {
            Escape::Nothing => None,
            Escape::Json => text.bytes().position(|byte| matches!(byte, b'"' | b'\\' | 0..0x20)),
            Escape::Markup => text.bytes().position(|byte| matches!(byte, b'"' | b'\'' | b'<' | b'>' | b'&')),
        };
        while let Some(at) = next_special(text) {
            out.write_str(&text[..at])?;
            match (*escape, text.as_bytes()[at]) {
                (Escape::Json, byte) => write!(out, "\\u{byte:04x}")?,
                (_, b'<') => out.write_str("&lt;")?,
                (_, b'>') => out.write_str("&gt;")?,
                (_, b'&') => out.write_str("&amp;")?,
                (_, byte) => write!(out, "&#{byte};")?,
            }
            text = &text[at + 1..];
        }
        out.write_str(text)
    }
}

/// Fails instead of passing on more than `room` bytes. A template can repeat a long value thousands of times.
pub struct Bounded<'a> {
    pub out: &'a mut dyn Write,
    pub room: usize,
}

impl Write for Bounded<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.room = self.room.checked_sub(text.len()).ok_or(fmt::Error)?;
        self.out.write_str(text)
    }
}

#[derive(Clone, Debug)]
pub struct Message {
    pub text: Template,
    pub description: String,
    pub body: Option<Template>,
    pub content_type: String,
    pub escape: Escape,
    pub is_custom: bool,
}

impl Message {
    pub fn built_in(text: &str) -> Self {
        Self {
            text: Template::compile(text, |_| {}),
            description: String::new(),
            body: None,
            content_type: "application/json".to_owned(),
            escape: Escape::Json,
            is_custom: false,
        }
    }
}

#[derive(Debug)]
pub struct Messages {
    /// By lower-case type. It always holds the built-in ones.
    pub by_type: Map<String, Message>,
    /// For a type that a policy names but no row defines.
    pub fallback: Message,
}

impl Default for Messages {
    fn default() -> Self {
        let by_type = BUILT_IN.iter().map(|(kind, text)| ((*kind).to_owned(), Message::built_in(text))).collect();
        Self { by_type, fallback: Message::built_in(BUILT_IN[0].1) }
    }
}

impl Messages {
    pub fn get(&self, kind: &str) -> &Message {
        self.by_type.get(kind).unwrap_or(&self.fallback)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn render(template: &str, escape: Escape, value: &str) -> String {
        let mut out = String::new();
        Template::compile(template, |_| {}).render(&mut out, escape, &|_, out| out.write_str(value)).unwrap();
        out
    }

    #[test]
    fn values_are_escaped_and_not_expanded_again() {
        assert_eq!(render("<p>{{ tier }} {{other}}", Escape::Markup, "<{{limit}}"), "<p>&lt;{{limit}} {{other}}");
        assert_eq!(render(r#"{"a":{"b":{{limit}}}}"#, Escape::Json, "5"), r#"{"a":{"b":5}}"#);
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn any_value_survives_a_json_body(value in "(?s).{0,20}") {
            let body = render(r#"{"who":"{{clientName}}"}"#, Escape::Json, &value);
            prop_assert_eq!(serde_json::from_str::<serde_json::Value>(&body).unwrap(), serde_json::json!({"who": value}));
        }

        #[test]
        fn only_variables_are_replaced(text in "(\\{|\\}|\\{\\{tier\\}\\}|é|x){0,10}") {
            prop_assert_eq!(render(&text, Escape::Nothing, "{{tier}}"), text);
        }
    }
}
