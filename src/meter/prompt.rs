//! The most that a request can use, from its body.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::{Tokens, Weight};

/// The guess for a picture, a sound or a file: about what the providers charge for a large picture.
const MEDIA: Weight = Weight(1600 * Weight::TOKEN.0);
const UNCAPPED_OUTPUT: u64 = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Prompt {
    /// An estimate.
    pub tokens: u64,
    /// The largest cap on one answer.
    cap: Option<u64>,
    /// Whether it also declares a cap that means "none", such as -1.
    lifts_cap: bool,
    answers: u64,
}

impl Prompt {
    /// `body` is without its content coding.
    pub fn of(body: &[u8], is_upload: bool) -> Self {
        let mut survey = Survey::default();
        let mut json = serde_json::Deserializer::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body));
        if (Walker { survey: &mut survey, place: Place::Top }).deserialize(&mut json).and_then(|()| json.end()).is_ok()
        {
            let Survey { text, cap, lifts_cap, answers, prompts, .. } = survey;
            return Self {
                tokens: text.tokens(),
                cap,
                lifts_cap,
                answers: answers.max(1).saturating_mul(prompts.max(1)),
            };
        }
        let by_length = Self::of_length(body.len() as u64);
        match body.iter().find(|byte| byte.is_ascii_graphic()) {
            // A lenient parser may find any cap in it.
            Some(b'{' | b'[' | b'/') => Self { cap: Some(u64::MAX), ..by_length },
            _ if is_upload => Self { tokens: by_length.tokens.min(MEDIA.tokens()), ..by_length },
            _ => by_length,
        }
    }

    /// For a body that cannot be looked into.
    pub fn of_length(bytes: u64) -> Self {
        Self { tokens: Weight(bytes).tokens(), answers: 1, ..Self::default() }
    }

    pub fn most(&self, limit: u64) -> Tokens {
        let uncapped = UNCAPPED_OUTPUT.min(limit / 10);
        let one_answer = self.cap.map_or(uncapped, |cap| if self.lifts_cap { cap.max(uncapped) } else { cap });
        Tokens { input: self.tokens, output: one_answer.saturating_mul(self.answers) }
    }
}

#[derive(Default)]
struct Survey {
    text: Weight,
    cap: Option<u64>,
    lifts_cap: bool,
    answers: u64,
    /// A completion may have a list of prompts, and answers each.
    prompts: u64,
    /// Of the object that holds inline data: the data's weight as text, and whether it is declared to be text.
    inline: (Weight, bool),
}

/// What a value means, by where it stands.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Top,
    /// Gemini's `generationConfig` and Ollama's `options`.
    Options,
    Cap,
    Answers,
    /// Not a part of the prompt.
    Setting,
    Prompts,
    OnePrompt,
    Content,
    /// Tools, schemas and arguments, which the model reads as they are, whatever their keys are called.
    Verbatim,
    Media,
    InlineHolder,
    InlineData,
    InlineType,
}

impl Place {
    /// Some servers ignore the case of keys, and Gemini takes both `max_output_tokens` and `maxOutputTokens`.
    fn below(self, key: &str) -> Self {
        let name = key.to_uppercase().to_lowercase().replace('_', "");
        match (self, name.as_str()) {
            (Self::Verbatim, _) => Self::Verbatim,
            (
                Self::Top | Self::Options,
                "maxtokens"
                | "maxcompletiontokens"
                | "maxoutputtokens"
                | "maxnewtokens"
                | "maxtokenstosample"
                | "numpredict"
                | "npredict",
            ) => Self::Cap,
            (Self::Top | Self::Options, "n" | "bestof" | "candidatecount") => Self::Answers,
            (Self::Top, "generationconfig" | "options") => Self::Options,
            (Self::Top, "model" | "stream" | "streamoptions" | "temperature" | "topp" | "seed") => Self::Setting,
            (Self::Top, "prompt") => Self::Prompts,
            (Self::Top, "messages" | "input" | "contents" | "system" | "systeminstruction") => Self::Content,
            (Self::Top | Self::Content, "images") => Self::Media,
            (Self::Content, "content" | "parts" | "output") => Self::Content,
            (Self::Content, "imageurl" | "file" | "filedata" | "fileid" | "fileurl") => Self::Media,
            (Self::Content, "source" | "inlinedata" | "inputaudio") => Self::InlineHolder,
            (Self::InlineHolder, "data") => Self::InlineData,
            (Self::InlineHolder, "type" | "mediatype" | "mimetype") => Self::InlineType,
            (Self::Media, "url" | "filedata" | "fileid" | "fileuri") => Self::Media,
            (Self::Setting, _) => Self::Setting,
            _ => Self::Verbatim,
        }
    }
}

/// Sees every repeat of a key, which a map would hide.
struct Walker<'a> {
    survey: &'a mut Survey,
    place: Place,
}

impl Walker<'_> {
    fn meet_number(self, number: f64) {
        match self.place {
            Place::Cap if number > 0.0 => self.survey.cap = self.survey.cap.max(Some(number.ceil() as u64)),
            Place::Cap => self.survey.lifts_cap = true,
            Place::Answers => self.survey.answers = self.survey.answers.max(number.ceil() as u64),
            Place::Setting => {}
            // A prompt may be a list of token numbers.
            _ => self.survey.text += Weight::TOKEN,
        }
    }
}

impl<'de> DeserializeSeed<'de> for Walker<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Walker<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("any JSON value")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(key) = map.next_key::<String>()? {
            // Keys stand in for what a chat template puts round each message.
            if !matches!(self.place, Place::Top | Place::Options | Place::Setting) {
                self.survey.text += Weight::of(&key);
            }
            map.next_value_seed(Walker { place: self.place.below(&key), survey: self.survey })?;
        }
        if self.place == Place::InlineHolder {
            let (as_text, is_text) = std::mem::take(&mut self.survey.inline);
            self.survey.text += if is_text { as_text } else { MEDIA };
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let place = match self.place {
            Place::Prompts => Place::OnePrompt,
            Place::OnePrompt => {
                self.survey.prompts += 1;
                Place::Verbatim
            }
            other => other,
        };
        while items.next_element_seed(Walker { survey: self.survey, place })?.is_some() {}
        Ok(())
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        match self.place {
            // Python's servers take a number in quotes, and with `_` between its digits.
            Place::Cap | Place::Answers => self.meet_number(text.trim().replace('_', "").parse().unwrap_or(0.0)),
            Place::Setting => {}
            Place::Media => self.survey.text += MEDIA,
            Place::InlineData => self.survey.inline.0 += Weight::of(text),
            Place::InlineType => self.survey.inline.1 |= text.starts_with("text") || text.ends_with("json"),
            place => {
                self.survey.prompts += u64::from(place == Place::OnePrompt);
                self.survey.text += Weight::of(text).max(Weight::TOKEN);
            }
        }
        Ok(())
    }

    fn visit_u64<E>(self, number: u64) -> Result<(), E> {
        self.meet_number(number as f64);
        Ok(())
    }

    fn visit_i64<E>(self, number: i64) -> Result<(), E> {
        self.meet_number(number as f64);
        Ok(())
    }

    fn visit_f64<E>(self, number: f64) -> Result<(), E> {
        self.meet_number(number);
        Ok(())
    }

    fn visit_bool<E>(self, _: bool) -> Result<(), E> {
        self.meet_number(0.0);
        Ok(())
    }

    /// A cap of `null` is as good as absent.
    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }
}
