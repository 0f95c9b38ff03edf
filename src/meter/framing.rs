//! Finds the JSON in a reply: one document, one on each line, or one in each server-sent event.

use std::io::{self, Write};

use super::scanner::{Findings, Scanner};

const DATA: &[u8] = b"data:";
/// The data of the event that ends an OpenAI stream.
const DONE: &[u8] = b"[DONE]";

#[derive(Default)]
pub struct Framing {
    scanner: Scanner,
    shape: Shape,
    line: Line,
    /// The first bytes of the event's data, but for spaces.
    opening: Vec<u8>,
    /// Whether the last byte was a carriage return, which a line feed may follow.
    is_after_return: bool,
}

/// Told by the first byte, since servers label their streams carelessly.
#[derive(Default)]
enum Shape {
    #[default]
    Unknown,
    Json,
    Events,
}

/// Where a line of an event stream stands.
#[derive(Clone, Copy)]
enum Line {
    /// So many bytes of `data:` have come.
    Starting(usize),
    Data,
    Other,
}

impl Default for Line {
    fn default() -> Self {
        Self::Starting(0)
    }
}

impl Framing {
    pub fn new(wanted: Vec<String>) -> Self {
        Self { scanner: Scanner::new(wanted), ..Self::default() }
    }

    pub fn findings(&self) -> &Findings {
        &self.scanner.findings
    }

    fn read(&mut self, data: &[u8]) {
        match self.shape {
            Shape::Json => self.read_json(data),
            Shape::Events => self.read_events(data),
            Shape::Unknown => {
                // This passes over a byte-order mark too.
                let Some(start) = data.iter().position(u8::is_ascii_graphic) else { return };
                self.shape = if matches!(data[start], b'{' | b'[') { Shape::Json } else { Shape::Events };
                self.read(&data[start..]);
            }
        }
    }

    /// A broken line spoils no other.
    fn read_json(&mut self, mut data: &[u8]) {
        while let Some(end) = memchr::memchr(b'\n', data) {
            self.scanner.read(&data[..=end]);
            if self.scanner.is_lost() {
                self.scanner.restart();
            }
            data = &data[end + 1..];
        }
        self.scanner.read(data);
    }

    fn read_events(&mut self, mut data: &[u8]) {
        while let Some(&first) = data.first() {
            let was_after_return = std::mem::replace(&mut self.is_after_return, first == b'\r');
            let mut taken = 1;
            match (first, self.line) {
                (b'\n', _) if was_after_return => {}
                (b'\n' | b'\r', _) => self.end_line(),
                (_, Line::Starting(matched)) if first != DATA[matched] => self.line = Line::Other,
                (_, Line::Starting(matched)) if matched + 1 == DATA.len() => self.line = Line::Data,
                (_, Line::Starting(matched)) => self.line = Line::Starting(matched + 1),
                (_, line) => {
                    taken = memchr::memchr2(b'\n', b'\r', data).unwrap_or(data.len());
                    if matches!(line, Line::Data) {
                        self.read_data(&data[..taken]);
                    }
                }
            }
            data = &data[taken..];
        }
    }

    fn read_data(&mut self, data: &[u8]) {
        let room = DONE.len() - self.opening.len();
        self.opening.extend(data.iter().filter(|byte| **byte != b' ').take(room));
        self.scanner.findings.is_over |= self.opening == DONE;
        self.scanner.read(data);
    }

    fn end_line(&mut self) {
        match std::mem::take(&mut self.line) {
            Line::Data if !self.scanner.is_lost() => self.scanner.read(b"\n"),
            Line::Data | Line::Starting(0) => self.scanner.restart(),
            Line::Starting(_) | Line::Other => {}
        }
        self.opening.clear();
    }
}

impl Write for Framing {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.read(data);
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
