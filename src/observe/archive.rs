//! A folder with one file of JSON lines for each hour, anonymised as it ages.

use std::io;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::background::give_way;
use crate::base::clock::{HOUR, MINUTE, Throttle};
use crate::base::{dates, files};

/// Names the hour before which every file is anonymised, so that none is read twice.
const MARK: &str = "anonymised-before";

pub struct Archive {
    folder: PathBuf,
    ageing: Throttle,
}

pub fn hour_of(time: u64) -> u64 {
    time - time % HOUR
}

pub fn to_lines<T: Serialize>(records: impl IntoIterator<Item = T>) -> Vec<u8> {
    let mut lines = Vec::new();
    for record in records {
        give_way();
        serde_json::to_writer(&mut lines, &record).expect("records are plain data");
        lines.push(b'\n');
    }
    lines
}

/// A line that is not a record, such as one cut short by a crash, is passed over.
pub fn read_lines<T: DeserializeOwned>(path: &Path) -> io::Result<Vec<T>> {
    let bytes = files::read(path)?.unwrap_or_default();
    Ok(bytes.split(|byte| *byte == b'\n').filter_map(|line| serde_json::from_slice(line).ok()).collect())
}

impl Archive {
    pub fn new(state_dir: &Path, name: &str) -> Self {
        Self { folder: state_dir.join(name), ageing: Throttle::default() }
    }

    /// The name ends with the format's version.
    pub fn path(&self, hour: u64) -> PathBuf {
        self.folder.join(format!("{}.v1.jsonl", &dates::format(hour)[..13]))
    }

    /// 0 if the hour has no file.
    pub fn size(&self, hour: u64) -> u64 {
        std::fs::metadata(self.path(hour)).map_or(0, |file| file.len())
    }

    /// The hours that have a file, oldest first.
    pub fn hours(&self) -> Vec<u64> {
        let hour = |name: &str| dates::parse(&format!("{}:00:00Z", name.strip_suffix(".v1.jsonl")?)).ok();
        files::list(&self.folder).iter().filter_map(|(name, _)| hour(name)).collect()
    }

    pub fn anonymise_before<T: Serialize + DeserializeOwned>(
        &self,
        cutoff: u64,
        anonymise: impl Fn(Vec<T>) -> Vec<T>,
    ) -> io::Result<()> {
        if !self.ageing.allow(cutoff, 10 * MINUTE) {
            return Ok(());
        }
        let (mark, end) = (self.folder.join(MARK), hour_of(cutoff));
        let marked = files::read(&mark)?.and_then(|text| dates::parse(&String::from_utf8_lossy(&text)).ok());
        // A mark from a clock that ran ahead proves nothing about files written since.
        let start = marked.filter(|marked| *marked <= end).unwrap_or(0);
        let due: Vec<u64> = self.hours().into_iter().filter(|hour| (start..end).contains(hour)).collect();
        for path in due.iter().map(|hour| self.path(*hour)) {
            files::write(&path, &to_lines(anonymise(read_lines(&path)?)))?;
        }
        files::remove_staged(&self.folder);
        if due.is_empty() && marked.is_none_or(|marked| marked == start) {
            return Ok(());
        }
        files::write(&mark, dates::format(end).as_bytes())
    }
}
