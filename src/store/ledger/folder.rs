//! The ledger's two files in the state folder.

use std::io;
use std::path::Path;

use super::entries::Entries;
use super::logbook::Logbook;
use super::sheet::Sheet;
use crate::base::clock::{HOUR, Throttle};

/// From this many entries on, writing the logbook afresh takes a noticeable time.
const LARGE: usize = 10_000;

pub struct Folder {
    pub logbook: Logbook,
    pub sheet: Sheet,
    purging: Throttle,
    /// When the logbook came to hold lines that no longer stand.
    cluttered_since: Option<u64>,
}

impl Folder {
    /// Merges what the files hold, and changes neither. One that cannot be read does not keep the other from counting.
    pub fn open(state_dir: &Path, entries: &mut Entries) -> Self {
        let (mut logbook, mut sheet) = (Logbook::new(state_dir), Sheet::new(state_dir));
        if let Err(error) = logbook.read(entries) {
            tracing::error!("cannot read the ledger in {}: {error}", state_dir.display());
        }
        if let Err(error) = sheet.read(entries) {
            tracing::error!("cannot read admin_blocks.csv in {}: {error}", state_dir.display());
        }
        // Those restorations are history, and have been acted on.
        entries.restored.clear();
        Self { logbook, sheet, purging: Throttle::default(), cluttered_since: None }
    }

    /// Returns once every entry is on disk. Now and then it also purges the lines that no longer stand.
    pub fn save(&mut self, entries: &mut Entries, now: u64) -> io::Result<()> {
        let purges = self.is_purge_due(entries, now);
        if !purges && !self.logbook.is_behind(entries) && !self.sheet.is_outdated {
            return Ok(());
        }
        let _lock = self.logbook.lock()?;
        self.logbook.read(entries)?;
        if purges {
            self.logbook.rewrite(entries)?;
        } else if self.logbook.is_behind(entries) {
            self.logbook.save(entries)?;
        }
        if self.sheet.is_outdated {
            self.sheet.write(entries.blocks_in_force(now))?;
        }
        Ok(())
    }

    /// A large ledger waits, or one change would have a whole fleet rewrite its copies just as that change is due.
    fn is_purge_due(&mut self, entries: &Entries, now: u64) -> bool {
        if !self.logbook.has_dead_lines(entries) {
            self.cluttered_since = None;
            return false;
        }
        let has_waited = now.abs_diff(*self.cluttered_since.get_or_insert(now)) >= HOUR;
        (has_waited || entries.count() < LARGE) && self.purging.allow(now, HOUR)
    }
}
