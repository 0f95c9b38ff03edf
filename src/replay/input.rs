//! Reads logs, plain or gzip, and hands out their entries in order of time.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read};
use std::sync::mpsc::SyncSender;

use flate2::bufread::MultiGzDecoder;

use super::entry::{Entry, Parser};
use crate::base::clock::MINUTE;

const MAX_LINE_BYTES: u64 = 64 << 10;
/// A server writes a line when the request ends, so lines can be this far out of order.
const DISORDER: u64 = MINUTE;
const BATCH: usize = 2048;
const MAX_HELD_ENTRIES: usize = 100_000;

pub struct Log {
    pub name: String,
    pub bytes: Box<dyn Read + Send>,
}

struct Source {
    name: String,
    lines: Box<dyn BufRead + Send>,
    parser: Parser,
    /// Sorted by time.
    held: VecDeque<Entry>,
    has_ended: bool,
}

pub struct InOrder {
    sources: Vec<Source>,
    line: Vec<u8>,
    clock: u64,
    skipped: u64,
    /// Too far out of order to be put right, and so taken at a later time than their own, or skipped.
    late: u64,
}

impl InOrder {
    pub fn new(logs: Vec<Log>) -> io::Result<Self> {
        let open = |Log { name, bytes }| {
            let mut raw = BufReader::with_capacity(256 << 10, bytes);
            let is_gzip = raw.fill_buf().map_err(|error| about(&name, &error))?.starts_with(&[0x1f, 0x8b]);
            let lines: Box<dyn BufRead + Send> =
                if is_gzip { Box::new(BufReader::new(MultiGzDecoder::new(raw))) } else { Box::new(raw) };
            Ok(Source { name, lines, parser: Parser::default(), held: VecDeque::new(), has_ended: false })
        };
        Ok(Self {
            sources: logs.into_iter().map(open).collect::<io::Result<_>>()?,
            line: Vec::new(),
            clock: 0,
            skipped: 0,
            late: 0,
        })
    }

    pub fn starts_with_our_format(&mut self) -> io::Result<bool> {
        Ok(self.earliest()?.and_then(|source| source.held.front()).is_some_and(|entry| entry.ours.is_some()))
    }

    /// Returns how many lines were skipped, and how many were late.
    pub fn send_all(mut self, batches: &SyncSender<Vec<Entry>>) -> io::Result<(u64, u64)> {
        loop {
            let batch: Vec<Entry> =
                std::iter::from_fn(|| self.next().transpose()).take(BATCH).collect::<Result<_, _>>()?;
            if batch.is_empty() || batches.send(batch).is_err() {
                return Ok((self.skipped, self.late));
            }
        }
    }

    fn next(&mut self) -> io::Result<Option<Entry>> {
        while let Some(entry) = self.earliest()?.and_then(|source| source.held.pop_front()) {
            self.late += u64::from(entry.time < self.clock);
            // Taken as now, a whole stretch of old lines would look like one burst.
            if entry.time + DISORDER < self.clock {
                self.skipped += 1;
            } else {
                self.clock = self.clock.max(entry.time);
                return Ok(Some(Entry { time: self.clock, ..entry }));
            }
        }
        Ok(None)
    }

    fn earliest(&mut self) -> io::Result<Option<&mut Source>> {
        for source in &mut self.sources {
            self.skipped += source.fill(&mut self.line).map_err(|error| about(&source.name, &error))?;
        }
        Ok(self.sources.iter_mut().filter(|source| !source.held.is_empty()).min_by_key(|source| source.held[0].time))
    }
}

impl Source {
    /// Reads until no later line should come before the first one held. Returns how many lines were unreadable.
    fn fill(&mut self, line: &mut Vec<u8>) -> io::Result<u64> {
        let mut skipped = 0;
        while !self.has_ended && self.held.len() < MAX_HELD_ENTRIES {
            if self.held.front().zip(self.held.back()).is_some_and(|(first, last)| last.time - first.time > DISORDER) {
                break;
            }
            line.clear();
            let length = self.lines.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', line)?;
            self.has_ended = length == 0;
            if length as u64 == MAX_LINE_BYTES && !line.ends_with(b"\n") {
                self.lines.skip_until(b'\n')?;
            }
            match self
                .parser
                .parse(line)
                .filter(|entry| entry.target.starts_with(['/', '*']) || entry.target.contains("://"))
            {
                Some(entry) if self.held.back().is_none_or(|last| last.time <= entry.time) => {
                    self.held.push_back(entry);
                }
                Some(entry) => self.held.insert(self.held.partition_point(|held| held.time <= entry.time), entry),
                None => skipped += u64::from(!line.trim_ascii().is_empty()),
            }
        }
        Ok(skipped)
    }
}

fn about(name: &str, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot read {name}: {error}"))
}
