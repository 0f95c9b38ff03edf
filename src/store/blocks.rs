//! The blocks in force: kept in `admin_blocks.csv`, and shared with the fleet through Redis.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::{Counters, Unavailable};
use crate::base::clock::{Clock, DAY};
use crate::base::{Map, dates, files, spreadsheet, values};
use crate::identity::blocks::{Block, BlockKind, BlockSet};

const FILE: &str = "admin_blocks.csv";
/// This header is what marks format 1.
const COLUMNS: [&str; 6] = ["source", "type", "reason", "added_date", "expiry", "added_by"];
const MAX_BLOCKS: usize = 100_000;
const SYNC_EVERY: Duration = Duration::from_millis(200);
/// An ended block is remembered this long, so that a gateway that missed its end does not bring it back.
const REMEMBERED: u64 = DAY;

#[derive(Debug, thiserror::Error)]
#[error("there are {MAX_BLOCKS} blocks already; move some to the blocklist file")]
pub struct BlocksFull;

type Ledger = Map<(BlockKind, String), Block>;

#[derive(Default)]
pub struct Blocks {
    current: ArcSwap<BlockSet>,
    has_any: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// For each source the latest word, which may be that the block has ended.
    ledger: Ledger,
    file: Option<PathBuf>,
    unshared: bool,
    /// When the first block in the file ends.
    file_outdated_at: u64,
}

impl Blocks {
    /// The reason of the block that `look` finds. While there are no blocks, asking costs a request nothing.
    pub fn reason(&self, look: impl FnOnce(&BlockSet) -> Option<&Block>) -> Option<String> {
        self.has_any.load(Acquire).then(|| Some(look(&self.current.load())?.reason.clone()))?
    }

    /// Loads the file and keeps it up to date from now on.
    pub fn attach(&self, state_dir: &Path, now: u64) {
        let (path, damaged_line) = (state_dir.join(FILE), self.read(state_dir));
        let mut state = self.state.lock();
        state.file = Some(path.clone());
        if let Some(line) = damaged_line {
            files::set_aside(&path, &format!("line {line} is not a block; the other lines are in force"));
            self.publish(&mut state, now);
        }
    }

    /// Puts the file's blocks in force without touching it, and returns the first line that is not a block.
    pub fn read(&self, state_dir: &Path) -> Option<usize> {
        let path = state_dir.join(FILE);
        let bytes = files::read(&path).unwrap_or_else(|error| {
            tracing::error!("cannot read {}: {error}", path.display());
            None
        });
        let mut state = self.state.lock();
        let mut damaged_line = None;
        for (line, cells) in spreadsheet::read(&bytes.unwrap_or_default()) {
            match cells.and_then(read_row) {
                Some(block) => drop(state.ledger.insert((block.kind, block.source.clone()), block)),
                None => damaged_line = damaged_line.or(Some(line)),
            }
        }
        // As of the beginning of time, so that `tidy` finds the rows that ended while the gateway was stopped.
        self.publish(&mut state, 0);
        damaged_line
    }

    /// Stops writing the file, which now belongs to another process.
    pub fn detach(&self) {
        self.state.lock().file = None;
    }

    /// Newest first.
    pub fn active(&self, now: u64) -> Vec<Block> {
        active(&self.state.lock().ledger, now).into_iter().cloned().collect()
    }

    /// Puts the blocks in force, and says whether they also reached the disk.
    pub fn place(&self, blocks: Vec<Block>, now: u64) -> Result<bool, BlocksFull> {
        let mut state = self.state.lock();
        if state.ledger.len() + blocks.len() > MAX_BLOCKS {
            state.ledger.retain(|_, block| block.is_active(now));
        }
        if state.ledger.len() + blocks.len() > MAX_BLOCKS {
            return Err(BlocksFull);
        }
        blocks.into_iter().for_each(|block| state.supersede(block));
        Ok(self.publish(&mut state, now))
    }

    /// Ends a block, and returns it if there was one.
    pub fn lift(&self, kind: BlockKind, source: &str, now: u64) -> Option<Block> {
        let mut state = self.state.lock();
        let block = state.ledger.get(&(kind, source.to_owned())).filter(|block| block.is_active(now))?.clone();
        // Ended at time 0, so that it has ended by every gateway's clock.
        state.supersede(Block { added_at: now, expires: Some(0), reason: String::new(), ..block.clone() });
        self.publish(&mut state, now);
        Some(block)
    }

    /// Takes blocks that have ended out of the file, and in time out of memory.
    pub fn tidy(&self, now: u64) {
        let mut state = self.state.lock();
        state.ledger.retain(|_, block| is_remembered(block, now));
        if (1..=now).contains(&state.file_outdated_at) {
            self.publish(&mut state, now);
        }
    }

    /// Exchanges blocks with the fleet for as long as it is polled. Without Redis it returns at once.
    pub async fn keep_in_step(self: Arc<Self>, counters: Arc<Counters>, clock: Clock) {
        let mut seen = None;
        while counters.link.is_some() {
            tokio::time::sleep(SYNC_EVERY).await;
            self.exchange(&counters, &mut seen, clock.now()).await;
        }
    }

    /// One exchange. `seen` is the fleet's change mark as of the last one.
    pub async fn exchange(&self, counters: &Counters, seen: &mut Option<String>, now: u64) {
        let had_news = std::mem::take(&mut self.state.lock().unshared);
        if self.try_exchange(counters, seen, had_news, now).await.is_err() {
            *seen = None;
        }
    }

    async fn try_exchange(
        &self,
        counters: &Counters,
        seen: &mut Option<String>,
        has_news: bool,
        now: u64,
    ) -> Result<(), Unavailable> {
        let Some(board) = counters.link.as_ref().map(|link| link.board()) else { return Ok(()) };
        let mark = board.mark().await?;
        if !has_news && seen.as_ref() == Some(&mark) {
            return Ok(());
        }
        let (theirs, stale): (Vec<Block>, Vec<Block>) =
            board.read().await?.into_iter().partition(|block| is_remembered(block, now));
        let news = self.merge(theirs, now);
        board.write(&news, &stale).await?;
        *seen = news.is_empty().then_some(mark);
        Ok(())
    }

    /// Takes in whatever is newer than ours, and returns what of ours is newer than theirs.
    fn merge(&self, theirs: Vec<Block>, now: u64) -> Vec<Block> {
        let theirs: Ledger = theirs.into_iter().map(|block| ((block.kind, block.source.clone()), block)).collect();
        let is_newer = |block: &Block, other: Option<&Block>| {
            other.is_none_or(|other| (block.added_at, block.expires) > (other.added_at, other.expires))
        };
        let mut state = self.state.lock();
        let newer_in = |one: &Ledger, other: &Ledger| -> Ledger {
            let newer = one.iter().filter(|(key, block)| is_remembered(block, now) && is_newer(block, other.get(*key)));
            newer.map(|(key, block)| (key.clone(), block.clone())).collect()
        };
        let (incoming, outgoing) = (newer_in(&theirs, &state.ledger), newer_in(&state.ledger, &theirs));
        if !incoming.is_empty() {
            state.ledger.extend(incoming);
            self.publish(&mut state, now);
        }
        outgoing.into_values().collect()
    }

    fn publish(&self, state: &mut State, now: u64) -> bool {
        let blocks = active(&state.ledger, now);
        self.current.store(Arc::new(blocks.iter().copied().cloned().collect()));
        self.has_any.store(!blocks.is_empty(), Release);
        state.file_outdated_at = blocks.iter().filter_map(|block| block.expires).min().unwrap_or(0);
        let Some(path) = &state.file else { return false };
        let written = files::write(path, &spreadsheet::write(COLUMNS, blocks.into_iter().map(row)));
        written
            .map_err(|error| tracing::error!("blocks are in force but not saved in {}: {error}", path.display()))
            .is_ok()
    }
}

impl State {
    /// A later word must win across the fleet even if this gateway's clock is behind.
    fn supersede(&mut self, mut block: Block) {
        let key = (block.kind, block.source.clone());
        block.added_at = block.added_at.max(self.ledger.get(&key).map_or(0, |earlier| earlier.added_at + 1));
        self.ledger.insert(key, block);
        self.unshared = true;
    }
}

fn is_remembered(block: &Block, now: u64) -> bool {
    block.expires.is_none_or(|expires| now < expires.max(block.added_at).saturating_add(REMEMBERED))
}

fn active(ledger: &Ledger, now: u64) -> Vec<&Block> {
    let mut blocks: Vec<&Block> = ledger.values().filter(|block| block.is_active(now)).collect();
    blocks.sort_by_key(|block| (std::cmp::Reverse(block.added_at), &block.source));
    blocks
}

fn row(block: &Block) -> [String; 6] {
    let Block { kind, source, reason, added_at, expires, added_by } = block.clone();
    [
        source,
        kind.name().to_owned(),
        reason,
        dates::format(added_at),
        expires.map(dates::format).unwrap_or_default(),
        added_by,
    ]
}

fn read_row([source, kind, reason, added, expiry, added_by]: [String; 6]) -> Option<Block> {
    let (kind, source) = values::choice(&kind, &BlockKind::NAMES).ok()?.canonical(&source).ok()?;
    let expires = (!expiry.is_empty()).then(|| dates::parse(&expiry)).transpose().ok()?;
    Some(Block { kind, source, reason, added_at: dates::parse(&added).ok()?, expires, added_by })
}
