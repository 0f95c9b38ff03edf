//! `ledger.v1.jsonl`: a heading, then a line for each change. The daemon and `gateway keys` both add to it, under a lock.

use std::fs::{self, File, TryLockError};
use std::io::{self, BufRead, BufReader, BufWriter, Seek, SeekFrom, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::entries::Entries;
use super::entry::Entry;
use crate::base::files::{self, Staged};

const LOCK_TIMEOUT: Duration = Duration::from_secs(5);
/// The file is written afresh once it has this many lines more than twice the entries.
const SLACK: usize = 1000;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Heading {
    origin: String,
}

pub struct Logbook {
    path: PathBuf,
    /// Tells this state folder from those of other gateways.
    pub origin: String,
    /// Held open, so that no file that replaces it can be taken for it.
    file: Option<File>,
    /// Up to the end of the last whole line.
    bytes_read: u64,
    lines: usize,
    is_damaged: bool,
}

impl Logbook {
    pub fn new(state_dir: &Path) -> Self {
        let (path, origin) = (state_dir.join("ledger.v1.jsonl"), hex::encode(crate::base::random::<8>()));
        Self { path, origin, file: None, bytes_read: 0, lines: 0, is_damaged: false }
    }

    /// Keeps other writers out until the result is dropped.
    pub fn lock(&self) -> io::Result<File> {
        let (lock, started) = (files::open_to_append(&self.path.with_file_name("ledger.lock"))?, Instant::now());
        // A file system that cannot lock gives another error, and then we go on without.
        while matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) {
            if started.elapsed() > LOCK_TIMEOUT {
                return Err(io::Error::other("another process keeps the ledger locked"));
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(lock)
    }

    /// Merges the lines that are new since the last time.
    pub fn read(&mut self, entries: &mut Entries) -> io::Result<()> {
        self.reopen_if_replaced()?;
        let Some(mut file) = self.file.as_ref() else { return Ok(()) };
        file.seek(SeekFrom::Start(self.bytes_read))?;
        let (mut reader, mut line) = (BufReader::new(file), Vec::new());
        // A line with no end is still being written, or was cut short before it was acknowledged.
        while reader.read_until(b'\n', &mut line)? > 0 && line.ends_with(b"\n") {
            if let Some((key, entry)) = Entry::decode(&line) {
                entries.merge_saved(key, entry);
                self.lines += 1;
            } else if let Ok(Heading { origin }) = serde_json::from_slice(&line) {
                self.origin = origin;
            } else {
                self.is_damaged = true;
            }
            self.bytes_read += line.len() as u64;
            line.clear();
        }
        Ok(())
    }

    /// Whether the file lacks something, or is due to be written afresh.
    pub fn is_behind(&self, entries: &Entries) -> bool {
        self.is_damaged || !entries.unsaved.is_empty() || (self.file.is_none() && entries.count() > 0)
    }

    /// Whether it holds lines that no longer stand, and may name people.
    pub fn has_dead_lines(&self, entries: &Entries) -> bool {
        self.lines > entries.count()
    }

    /// Returns once the unsaved entries are on disk. The caller holds the lock, and has read under it.
    pub fn save(&mut self, entries: &mut Entries) -> io::Result<()> {
        if self.file.is_none() || self.is_damaged || self.lines > 2 * entries.count() + SLACK {
            return self.rewrite(entries);
        }
        let line = |key: &_| Some(entries.get(*key)?.encode(*key) + "\n");
        let text: String = entries.unsaved.iter().filter_map(line).collect();
        let mut file = files::open_to_append(&self.path)?;
        file.set_len(self.bytes_read)?;
        file.write_all(text.as_bytes())?;
        file.sync_data()?;
        self.bytes_read += text.len() as u64;
        self.lines += entries.unsaved.len();
        entries.unsaved.clear();
        Ok(())
    }

    /// Like [`Self::save`], but leaves one line for each entry.
    pub fn rewrite(&mut self, entries: &mut Entries) -> io::Result<()> {
        let staged = Staged::new(&self.path)?;
        let mut writer = BufWriter::new(staged.file());
        writeln!(writer, "{}", serde_json::to_string(&Heading { origin: self.origin.clone() })?)?;
        entries.all().try_for_each(|(key, entry)| writeln!(writer, "{}", entry.encode(key)))?;
        writer.flush()?;
        drop(writer);
        if self.is_damaged {
            // A copy, since there must be no moment without a ledger.
            let aside = self.path.with_added_extension("corrupt");
            fs::copy(&self.path, &aside)?;
            tracing::error!("the ledger had corrupt lines; the others stand, and a copy is {}", aside.display());
        }
        let file = staged.commit()?;
        self.bytes_read = file.metadata()?.len();
        self.file = Some(file);
        self.lines = entries.count();
        self.is_damaged = false;
        entries.unsaved.clear();
        Ok(())
    }

    fn reopen_if_replaced(&mut self) -> io::Result<()> {
        let current = match File::open(&self.path) {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => None,
            opened => Some(opened?),
        };
        if let Some((current, held)) = current.as_ref().zip(self.file.as_ref()) {
            let current = current.metadata()?;
            if current.ino() == held.metadata()?.ino() && current.len() >= self.bytes_read {
                return Ok(());
            }
        }
        (self.file, self.bytes_read, self.lines, self.is_damaged) = (current, 0, 0, false);
        Ok(())
    }
}
