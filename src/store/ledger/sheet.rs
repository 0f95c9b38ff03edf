//! `admin_blocks.csv`: the blocks in force, for people to read. A row that is newer than the ledger's entry is taken in.

use std::io;
use std::path::{Path, PathBuf};

use super::entries::Entries;
use super::entry::{Entry, Key};
use crate::base::{dates, files, spreadsheet};
use crate::identity::blocks::{Block, BlockKind};

/// This header is what marks format 1.
const COLUMNS: [&str; 6] = ["source", "type", "reason", "added_date", "expiry", "added_by"];

pub struct Sheet {
    path: PathBuf,
    /// The first line that is not a block.
    damaged_line: Option<usize>,
    pub is_outdated: bool,
}

impl Sheet {
    pub fn new(state_dir: &Path) -> Self {
        Self { path: state_dir.join("admin_blocks.csv"), damaged_line: None, is_outdated: false }
    }

    pub fn read(&mut self, entries: &mut Entries) -> io::Result<()> {
        for (line, cells) in spreadsheet::read(&files::read(&self.path)?.unwrap_or_default()) {
            let Some(block) = cells.and_then(read_row) else {
                self.damaged_line.get_or_insert(line);
                self.is_outdated = true;
                continue;
            };
            let key = Key::of(&block);
            if entries.get(key).is_none_or(|known| known.version < block.added_at) {
                entries.merge(key, Entry::of(block));
            }
        }
        Ok(())
    }

    pub fn write(&mut self, blocks: Vec<&Block>) -> io::Result<()> {
        if let Some(line) = self.damaged_line.take() {
            files::set_aside(&self.path, &format!("line {line} is not a block; the other lines are in force"));
        }
        files::write(&self.path, &spreadsheet::write(COLUMNS, blocks.into_iter().map(row)))?;
        self.is_outdated = false;
        Ok(())
    }
}

fn row(block: &Block) -> [String; 6] {
    let Block { kind, source, reason, added_at, expires, added_by } = block.clone();
    let expiry = expires.map(dates::format).unwrap_or_default();
    [source, kind.name().to_owned(), reason, dates::format(added_at), expiry, added_by]
}

fn read_row([source, kind, reason, added, expiry, added_by]: [String; 6]) -> Option<Block> {
    let (kind, source) = kind.trim().parse::<BlockKind>().ok()?.canonical(&source).ok()?;
    let expires = (!expiry.is_empty()).then(|| dates::parse(&expiry)).transpose().ok()?;
    Some(Block { kind, source, reason, added_at: dates::parse(&added).ok()?, expires, added_by })
}
