//! The signing keys fetched from `jwks_url`. An outage leaves the last good ones in place.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::{sleep, timeout};

use crate::base::Map;
use crate::base::clock::MINUTE;
use crate::base::fetch::fetch;
use crate::config::change::Live;
use crate::config::settings::Settings;
use crate::identity::jwt::PublishedKeys;

const REFRESH_EVERY: Duration = Duration::from_secs(300);
const RETRY_EVERY: Duration = Duration::from_secs(5);
/// Tokens with made-up key ids cannot make us fetch more often than this.
const LEAST_GAP: Duration = Duration::from_secs(2);
/// Long enough for the gap and a fetch.
const LONGEST_WAIT: Duration = Duration::from_secs(3);
/// After this many in a minute, an address waits only for a fetch that can start at once, and only briefly.
const WAITS_IN_VAIN: u8 = 2;
const BRIEF_WAIT: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 10_000;

/// Shared by all workers. One task fetches, so a request that is dropped while it waits takes no fetch with it.
#[derive(Default)]
pub struct KeySet {
    current: ArcSwap<Fetched>,
    wanted: Notify,
    progress: watch::Sender<Progress>,
    in_vain: Mutex<WaitsInVain>,
}

#[derive(Default)]
pub struct Fetched {
    /// Changes when the keys do.
    pub generation: u64,
    pub keys: PublishedKeys,
}

/// How many fetches the task has started and ended.
#[derive(Clone, Copy, Default)]
struct Progress {
    started: u64,
    ended: u64,
    /// Whether it would start another at once.
    is_ready: bool,
}

/// By address, within one minute.
#[derive(Default)]
struct WaitsInVain {
    since: u64,
    counts: Map<u64, u8>,
}

impl KeySet {
    pub fn current(&self) -> Guard<Arc<Fetched>> {
        self.current.load()
    }

    pub fn ask_for_refresh(&self) {
        self.wanted.notify_one();
    }

    /// Waits briefly for new keys, or for the end of a fetch that starts after this call. Says whether it waited.
    pub async fn wait_for_refresh(&self, address: u64, now: u64) -> bool {
        let mut progress = self.progress.subscribe();
        let (before, generation) = (*progress.borrow(), self.current().generation);
        self.ask_for_refresh();
        let limit = match self.has_waited_in_vain(address, now) {
            // No task fetches for a command.
            _ if before.started == 0 => return false,
            true if before.is_ready => BRIEF_WAIT,
            true => return false,
            false => LONGEST_WAIT,
        };
        let is_fresh = |now: &Progress| now.ended > before.started || self.current().generation != generation;
        let _ = timeout(limit, progress.wait_for(is_fresh)).await;
        true
    }

    pub fn note_wait_in_vain(&self, address: u64) {
        let counts = &mut self.in_vain.lock().counts;
        if counts.len() < MAX_ADDRESSES {
            let count = counts.entry(address).or_default();
            *count = count.saturating_add(1);
        }
    }

    pub async fn refresh(&self, settings: &Settings) -> anyhow::Result<()> {
        let Some((url, trust)) = &settings.jwks else { return Ok(()) };
        let document = fetch(url, None, trust).await?;
        let old = self.current.load_full();
        let Some(keys) = old.keys.after(&document)? else { return Ok(()) };
        for problem in &keys.problems {
            tracing::warn!("the key set at jwks_url is used without {problem}");
        }
        self.current.store(Arc::new(Fetched { generation: old.generation + 1, keys }));
        Ok(())
    }

    /// `tried` is dropped when the first attempt has ended, either way.
    pub async fn keep_fresh(self: Arc<Self>, config: Arc<Live>, tried: oneshot::Sender<()>) {
        let (mut tried, mut warned_at) = (Some(tried), None::<Instant>);
        for number in 1.. {
            self.progress.send_replace(Progress { started: number, ended: number - 1, is_ready: false });
            let outcome = self.refresh(&config.snapshot().settings).await;
            self.progress.send_modify(|progress| progress.ended = number);
            drop(tried.take());
            if let Err(error) = &outcome
                && warned_at.is_none_or(|at| at.elapsed() > REFRESH_EVERY)
            {
                warned_at = Some(Instant::now());
                tracing::warn!("cannot fetch jwks_url, so the last good keys stay in use: {error:#}");
            }
            sleep(LEAST_GAP).await;
            self.progress.send_modify(|progress| progress.is_ready = true);
            let _ = timeout(if outcome.is_ok() { REFRESH_EVERY } else { RETRY_EVERY }, self.wanted.notified()).await;
        }
    }

    /// With the table full, every address is taken to have.
    fn has_waited_in_vain(&self, address: u64, now: u64) -> bool {
        let mut in_vain = self.in_vain.lock();
        if now.abs_diff(in_vain.since) >= MINUTE {
            *in_vain = WaitsInVain { since: now, counts: Map::default() };
        }
        in_vain.counts.len() == MAX_ADDRESSES
            || in_vain.counts.get(&address).is_some_and(|count| *count >= WAITS_IN_VAIN)
    }
}
