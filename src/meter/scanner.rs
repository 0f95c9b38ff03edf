//! Picks the numbers that matter out of JSON documents, as their bytes come.

use actson::options::JsonParserOptionsBuilder;
use actson::reset::Reset;
use actson::{JsonEvent, JsonParser};

use super::trimmer::Trimmer;
use super::usage::Reported;
use super::{Tokens, Weight};
use crate::limit::MAX_LIMIT;

/// How much is copied for the reader at once.
const PIECE: usize = 4096;
/// The keys under which the providers put what the model wrote.
const TEXT_KEYS: [&str; 10] = [
    "content",
    "text",
    "delta",
    "arguments",
    "partial_json",
    "thinking",
    "reasoning",
    "reasoning_content",
    "response",
    "refusal",
];
const LAST_EVENT_TYPES: [&str; 4] = ["message_stop", "response.completed", "response.incomplete", "response.failed"];

/// What a reply has said so far.
#[derive(Debug, Default)]
pub struct Findings {
    reported: Reported,
    text: Weight,
    wanted: Vec<(String, Option<u64>)>,
    /// Whether the stream's last event has come. The SDKs hang up on it, without waiting for the end of the body.
    pub is_over: bool,
    /// Whether the backend has only taken the work on, to do it in the background.
    pub is_deferred: bool,
}

impl Findings {
    /// The reported usage, with an estimate for whichever side was not reported.
    pub fn tokens(&self, prompt: u64) -> Tokens {
        self.reported.or(self.estimate(prompt))
    }

    pub fn estimate(&self, prompt: u64) -> Tokens {
        Tokens { input: prompt, output: self.text.tokens() }
    }

    pub fn has_usage(&self) -> bool {
        self.reported != Reported::default()
    }

    pub fn number(&self, path: &str) -> Option<u64> {
        self.wanted.iter().find(|(wanted, _)| wanted == path)?.1
    }
}

pub struct Scanner {
    parser: JsonParser<Trimmer>,
    /// The dotted path of the present value.
    path: String,
    levels: Vec<Level>,
    is_lost: bool,
    is_in_last_event: bool,
    pub findings: Findings,
}

/// An object or a list that is open.
struct Level {
    /// Where the name of its present member starts in the path.
    start: usize,
    /// For a list, the position of its next member.
    next: Option<u64>,
}

impl Default for Scanner {
    fn default() -> Self {
        Self::new(Vec::new())
    }
}

impl Scanner {
    pub fn new(wanted: Vec<String>) -> Self {
        let options = JsonParserOptionsBuilder::default().with_streaming(true).build();
        Self {
            parser: JsonParser::new_with_options(Trimmer::default(), options),
            path: String::new(),
            levels: Vec::new(),
            is_lost: false,
            is_in_last_event: false,
            findings: Findings { wanted: wanted.into_iter().map(|path| (path, None)).collect(), ..Findings::default() },
        }
    }

    /// Whether it has met something that is not JSON, and reads nothing until it is restarted.
    pub fn is_lost(&self) -> bool {
        self.is_lost
    }

    pub fn restart(&mut self) {
        self.parser.reset();
        self.parser.feeder.restart();
        self.path.clear();
        self.levels.clear();
        (self.is_lost, self.is_in_last_event) = (false, false);
    }

    pub fn read(&mut self, data: &[u8]) {
        for piece in data.chunks(PIECE) {
            self.parser.feeder.fill(piece);
            while !self.is_lost {
                match self.parser.next_event() {
                    Ok(Some(JsonEvent::NeedMoreInput) | None) => break,
                    Ok(Some(event)) => self.meet(event),
                    Err(_) => self.is_lost = true,
                }
            }
        }
    }

    fn meet(&mut self, event: JsonEvent) {
        match event {
            JsonEvent::FieldName => {
                self.path.truncate(self.levels.last().map_or(0, |level| level.start));
                self.path.push_str(self.parser.current_str().unwrap_or(""));
            }
            JsonEvent::EndObject | JsonEvent::EndArray => {
                self.levels.pop();
                self.findings.is_over |= self.is_in_last_event && self.levels.is_empty();
            }
            _ => {
                self.name_list_member();
                self.meet_value(event);
            }
        }
    }

    fn name_list_member(&mut self) {
        match self.levels.last_mut() {
            Some(Level { start, next: Some(next) }) => {
                self.path.truncate(*start);
                self.path.push_str(itoa::Buffer::new().format(*next));
                *next += 1;
            }
            Some(_) => {}
            None => self.path.clear(),
        }
    }

    fn meet_value(&mut self, event: JsonEvent) {
        match event {
            JsonEvent::StartObject | JsonEvent::StartArray => {
                if !self.levels.is_empty() {
                    self.path.push('.');
                }
                self.levels.push(Level { start: self.path.len(), next: (event == JsonEvent::StartArray).then_some(0) });
            }
            JsonEvent::ValueString => self.meet_text(),
            JsonEvent::ValueInt | JsonEvent::ValueFloat => self.meet_number(),
            JsonEvent::ValueTrue => self.is_in_last_event |= self.path == "done",
            _ => {}
        }
    }

    fn meet_text(&mut self) {
        let (text, weight) = (|| self.parser.current_str().unwrap_or(""), self.parser.feeder.weight);
        match &self.path[self.levels.last().map_or(0, |level| level.start)..] {
            // However short a piece of a stream is, it took a token.
            key if weight > Weight::default() && TEXT_KEYS.contains(&key) => {
                self.findings.text += weight.max(Weight::TOKEN);
            }
            "type" if self.levels.len() == 1 => self.is_in_last_event |= LAST_EVENT_TYPES.contains(&text()),
            "status" if self.levels.len() == 1 => {
                self.findings.is_deferred = matches!(text(), "queued" | "in_progress");
            }
            _ => {}
        }
        if !self.findings.wanted.is_empty() {
            self.meet_number();
        }
    }

    fn meet_number(&mut self) {
        let parser = &self.parser;
        let units = || {
            let number = parser.current_float().ok().filter(|number| *number >= 0.0)?;
            Some((number.ceil() as u64).min(MAX_LIMIT))
        };
        // Gemini streams one list of replies.
        let in_member = match &self.levels[..] {
            [Level { next: Some(_), .. }, member, ..] => &self.path[member.start..],
            _ => &self.path,
        };
        if let Some(field) = self.findings.reported.field(in_member) {
            *field = units().or(*field);
        }
        for (_, found) in self.findings.wanted.iter_mut().filter(|(path, _)| *path == self.path || path == in_member) {
            *found = units().or(*found);
        }
    }
}
