//! Keeps the embedded counters on disk: changed ones are appended, and the file is rewritten once it is mostly stale.
//!
//! Format 1 is the magic line and then frames: a length, a CRC-32 and records. A record is a key, an expiry, a
//! count and that many `(time, units)` entries. Numbers are little-endian, and a later record replaces an earlier one.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, BufMut};

use super::Store;
use super::shard::{Record, Saved};
use crate::base::background::give_way;
use crate::base::files::{self, Staged};
use crate::limit::{Counter, CounterKey, Entry};

const MAGIC: &[u8] = b"gateway counters 1\n";
const RECORD_HEAD_BYTES: usize = 34;
const ENTRY_BYTES: usize = 16;
const MAX_FRAME_BYTES: u32 = 1 << 30;
/// The file may be this much larger than three times its live records.
const SLACK_BYTES: u64 = 8 << 20;

pub struct Journal {
    store: Arc<Store>,
    path: PathBuf,
    /// `None` until the file has been written whole, and again after a write fails.
    file: Option<File>,
    file_bytes: u64,
    live_bytes: u64,
    frame: Vec<u8>,
}

impl Journal {
    /// Loads what was saved into `store`. A damaged file is set aside, and what came before the damage is kept.
    pub fn open(store: Arc<Store>, state_dir: &Path) -> Self {
        let now = store.local.time.now();
        let path = state_dir.join("counters.bin");
        match File::open(&path).and_then(|file| load(&store, BufReader::new(file), now)) {
            Err(error) if error.kind() == ErrorKind::InvalidData => files::set_aside(&path, &error),
            Err(error) if error.kind() != ErrorKind::NotFound => {
                tracing::error!("cannot read {}: {error}", path.display());
            }
            _ => {}
        }
        store.local.counters.trim(now);
        Self { store, path, file: None, file_bytes: 0, live_bytes: 0, frame: Vec::new() }
    }

    /// Writes what has changed, and frees the counters that have expired.
    pub fn save(&mut self) -> io::Result<()> {
        let now = self.store.local.time.now();
        let file = match self.file.take().filter(|_| self.file_bytes <= 3 * self.live_bytes + SLACK_BYTES) {
            Some(file) => {
                let before = self.file_bytes;
                self.write_records(&file, false, now)?;
                if self.file_bytes > before {
                    file.sync_data()?;
                }
                file
            }
            None => self.rewrite(now).inspect_err(|_| self.store.sweep())?,
        };
        self.file = Some(file);
        Ok(())
    }

    fn rewrite(&mut self, now: u64) -> io::Result<File> {
        let staged = Staged::new(&self.path)?;
        staged.file().write_all(MAGIC)?;
        self.file_bytes = 0;
        self.write_records(staged.file(), true, now)?;
        staged.commit()
    }

    fn write_records(&mut self, mut file: &File, all: bool, now: u64) -> io::Result<()> {
        let Self { store, frame, file_bytes, live_bytes, .. } = self;
        *live_bytes = 0;
        let homes = store.local.both().into_iter();
        for (home, shard) in homes.flat_map(|home| home.shards.iter().map(move |shard| (home, shard))) {
            give_way();
            frame.clear();
            frame.put_u64(0);
            let mut shard = shard.lock();
            for key in std::mem::take(&mut shard.evicted).iter().filter(|_| !all) {
                put_record(frame, key, &Record::default());
            }
            home.retain(&mut shard, |key, record| {
                let is_live = now < record.expires;
                let is_news = match record.saved {
                    _ if all => is_live,
                    Saved::Never => is_live,
                    Saved::Earlier => true,
                    Saved::AsItIs => false,
                };
                if is_news {
                    put_record(frame, key, record);
                }
                record.saved = Saved::AsItIs;
                *live_bytes +=
                    u64::from(is_live) * (RECORD_HEAD_BYTES + ENTRY_BYTES * record.counter.entries().len()) as u64;
                is_live
            });
            drop(shard);
            let (mut head, records) = frame.split_at_mut(8);
            if !records.is_empty() {
                head.put_u32_le(records.len() as u32);
                head.put_u32_le(crc32fast::hash(records));
                file.write_all(frame)?;
                *file_bytes += frame.len() as u64;
            }
        }
        Ok(())
    }
}

fn put_record(frame: &mut Vec<u8>, key: &CounterKey, record: &Record) {
    let entries = record.counter.entries();
    [key.subject, key.detail, key.rule, record.expires].into_iter().for_each(|number| frame.put_u64_le(number));
    frame.put_u16_le(entries.len() as u16);
    for entry in entries {
        frame.put_u64_le(entry.at);
        frame.put_f64_le(entry.units);
    }
}

fn load(store: &Store, mut file: impl Read, now: u64) -> io::Result<()> {
    let damaged = |cause| io::Error::new(ErrorKind::InvalidData, cause);
    let mut next = |length: usize| {
        let mut bytes = Vec::new();
        file.by_ref().take(length as u64).read_to_end(&mut bytes).map(|read| (read == length).then_some(bytes))
    };
    if next(MAGIC.len())?.as_deref() != Some(MAGIC) {
        return Err(damaged("it does not start like a counter file of this version"));
    }
    while let Some(head) = next(8)? {
        let (length, checksum) = ((&head[..]).get_u32_le(), (&head[4..]).get_u32_le());
        if length > MAX_FRAME_BYTES {
            return Err(damaged("a frame is impossibly long"));
        }
        // A frame cut short is what a kill during a save leaves, and no damage.
        let Some(records) = next(length as usize)? else { break };
        if crc32fast::hash(&records) != checksum {
            return Err(damaged("a checksum does not match"));
        }
        restore_records(store, &records, now).ok_or_else(|| damaged("a record is malformed"))?;
    }
    Ok(())
}

fn restore_records(store: &Store, mut records: &[u8], now: u64) -> Option<()> {
    while !records.is_empty() {
        let mut head = records.split_off(..RECORD_HEAD_BYTES)?;
        let key = CounterKey { subject: head.get_u64_le(), detail: head.get_u64_le(), rule: head.get_u64_le() };
        let expires = head.get_u64_le();
        let entries = records.split_off(..ENTRY_BYTES * usize::from(head.get_u16_le()))?.chunks(ENTRY_BYTES);
        let mut counter =
            Counter::from_entries(entries.map(|mut bytes| Entry { at: bytes.get_u64_le(), units: bytes.get_f64_le() }));
        if !counter.entries().is_sorted_by_key(|entry| entry.at) {
            return None;
        }
        let expires = expires.saturating_sub(counter.rewind_to(now));
        store.local.home_of(&key).restore(key, Record::restored(counter, expires), now);
    }
    Some(())
}
