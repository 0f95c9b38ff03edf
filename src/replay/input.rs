//! Reads logs, plain or gzip, and hands out their entries in order of time.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::mpsc::SyncSender;

use flate2::bufread::MultiGzDecoder;
use serde::Serialize;

use super::entry::Entry;
use super::formats::Parser;
use super::held::Held;
use super::trial::Knowledge;
use crate::base::clip;
use crate::base::clock::MINUTE;
use crate::base::masking::mask;

const MAX_LINE_BYTES: u64 = 64 << 10;
/// A server writes a line when the request ends, so lines can be this far out of order.
const DISORDER: u64 = MINUTE;
const BATCH: usize = 2048;
const BATCH_TEXT_BYTES: usize = 1 << 20;
/// How far a log has come is the middle time of this many lines, so that a few wrong dates do not move it.
const BLOCK: usize = 1024;
const SAMPLE_BYTES: usize = 300;

pub struct Log {
    pub name: String,
    pub bytes: Box<dyn Read + Send>,
}

/// What could not be used.
pub struct Leftovers {
    pub skipped: u64,
    /// Too far out of order to be put right, and so taken at a later time than their own, or skipped.
    pub late: u64,
    pub unreadable: Vec<Unreadable>,
}

/// A log that has lines, and none in a format that we know.
#[derive(Debug, Serialize)]
pub struct Unreadable {
    pub log: String,
    pub sample: String,
}

struct Source {
    name: String,
    lines: Box<dyn BufRead + Send>,
    parser: Parser,
    held: Held,
    /// No line that is still to be read should be earlier.
    settled_before: u64,
    has_ended: bool,
    has_entries: bool,
    first_skipped: Option<String>,
}

pub struct InOrder {
    sources: Vec<Source>,
    line: Vec<u8>,
    clock: u64,
    skipped: u64,
    late: u64,
}

impl InOrder {
    pub fn new(logs: Vec<Log>) -> io::Result<Self> {
        let open = |Log { name, bytes }| {
            let mut raw = BufReader::with_capacity(256 << 10, bytes);
            let is_gzip = raw.fill_buf().map_err(|error| about(&name, &error))?.starts_with(&[0x1f, 0x8b]);
            let lines: Box<dyn BufRead + Send> =
                if is_gzip { Box::new(BufReader::new(MultiGzDecoder::new(raw))) } else { Box::new(raw) };
            Ok(Source {
                name,
                lines,
                parser: Parser::default(),
                held: Held::default(),
                settled_before: 0,
                has_ended: false,
                has_entries: false,
                first_skipped: None,
            })
        };
        Ok(Self {
            sources: logs.into_iter().map(open).collect::<io::Result<_>>()?,
            line: Vec::new(),
            clock: 0,
            skipped: 0,
            late: 0,
        })
    }

    /// What most of the first lines hold.
    pub fn knowledge(&mut self) -> io::Result<Knowledge> {
        self.earliest()?;
        let entries = || self.sources.iter().flat_map(|source| source.held.iter());
        let mostly = |holds: fn(&&Entry) -> bool| 2 * entries().filter(holds).count() > entries().count();
        let is_ours = mostly(|entry| entry.ours.is_some());
        Ok(Knowledge { is_ours, has_hosts: is_ours || mostly(|entry| !entry.host.is_empty()) })
    }

    pub fn send_all(mut self, batches: &SyncSender<Vec<Entry>>) -> io::Result<Leftovers> {
        loop {
            let batch = self.next_batch()?;
            if batch.is_empty() || batches.send(batch).is_err() {
                let unreadable = self.sources.into_iter().filter_map(Source::into_unreadable).collect();
                return Ok(Leftovers { skipped: self.skipped, late: self.late, unreadable });
            }
        }
    }

    fn next_batch(&mut self) -> io::Result<Vec<Entry>> {
        let (mut batch, mut text_bytes) = (Vec::with_capacity(BATCH), 0);
        while batch.len() < BATCH
            && text_bytes < BATCH_TEXT_BYTES
            && let Some(entry) = self.next()?
        {
            text_bytes += entry.text_bytes();
            batch.push(entry);
        }
        Ok(batch)
    }

    fn next(&mut self) -> io::Result<Option<Entry>> {
        while let Some(entry) = self.earliest()?.and_then(|source| source.held.take_earliest()) {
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
        let waiting = self.sources.iter_mut().filter_map(|source| Some((source.held.earliest_time()?, source)));
        Ok(waiting.min_by_key(|(time, _)| *time).map(|(_, source)| source))
    }
}

impl Source {
    /// Reads until no later line should come before the first one held. Returns how many lines were unreadable.
    fn fill(&mut self, line: &mut Vec<u8>) -> io::Result<u64> {
        let mut skipped = 0;
        while !self.has_ended
            && !self.held.is_full()
            && self.held.earliest_time().is_none_or(|time| time >= self.settled_before)
        {
            skipped += self.read_block(line)?;
        }
        Ok(skipped)
    }

    fn read_block(&mut self, line: &mut Vec<u8>) -> io::Result<u64> {
        let (mut times, mut skipped) = (Vec::with_capacity(BLOCK), 0);
        while times.len() < BLOCK && self.read_line(line)? {
            if let Some(entry) = self.parser.parse(line) {
                times.push(entry.time);
                self.held.add(entry);
            } else if !line.trim_ascii().is_empty() {
                skipped += 1;
                self.first_skipped.get_or_insert_with(|| sample(line));
            }
        }
        if !times.is_empty() {
            let middle = times.len() / 2;
            (self.has_entries, self.settled_before) =
                (true, times.select_nth_unstable(middle).1.saturating_sub(DISORDER));
        }
        Ok(skipped)
    }

    fn read_line(&mut self, line: &mut Vec<u8>) -> io::Result<bool> {
        line.clear();
        let length = self.lines.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', line)?;
        self.has_ended = length == 0;
        if length as u64 == MAX_LINE_BYTES && !line.ends_with(b"\n") {
            self.lines.skip_until(b'\n')?;
        }
        Ok(!self.has_ended)
    }

    fn into_unreadable(self) -> Option<Unreadable> {
        let sample = self.first_skipped.filter(|_| !self.has_entries)?;
        Some(Unreadable { log: self.name, sample })
    }
}

fn sample(line: &[u8]) -> String {
    clip(&mask(&String::from_utf8_lossy(line.trim_ascii())), SAMPLE_BYTES).to_owned()
}

fn about(name: &str, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot read {name}: {error}"))
}
