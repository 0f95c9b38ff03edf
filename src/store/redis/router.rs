//! Which shard holds a slot, kept up to date through failovers and reshardings.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::connection::Address;
use super::health::{Outage, Trouble};
use super::keys::SLOTS;
use super::lane::Lane;
use super::layout::{self, Layout};
use super::server::Redis;
use super::shard::Shard;
use crate::config::settings::Topology;

const LEAST_PAUSE: Duration = Duration::from_millis(250);
/// A primary that has been replaced goes on taking writes for a while, so only the sentinels can tell.
const ASK_SENTINELS_EVERY: Duration = Duration::from_secs(1);
/// Redirections and failures tell of most changes sooner.
const ASK_CLUSTER_EVERY: Duration = Duration::from_secs(30);
const MAX_SHARDS: usize = 1000;
const NOBODY: u16 = u16::MAX;

pub struct Router {
    pub redis: Arc<Redis>,
    table: Mutex<Table>,
}

pub struct Table {
    redis: Arc<Redis>,
    lanes: Vec<Lane>,
    /// For each slot, a position in `lanes`. It is empty where the server has no slots.
    owners: Vec<u16>,
    is_unlisted: bool,
    /// Stands in the health report for keys that have no shard.
    gap: Option<Outage>,
    doubted: Arc<Notify>,
}

impl Router {
    /// Returns once each shard has been tried.
    pub async fn start(redis: Arc<Redis>) -> Self {
        let (lanes, owners, doubted) = Default::default();
        let mut table = Table { redis: Arc::clone(&redis), lanes, owners, is_unlisted: false, gap: None, doubted };
        if redis.dialer.settings.topology == Topology::Single {
            redis.dialer.seeds().for_each(|seed| table.adopt(Layout::Whole(seed)));
        }
        let router = Self { redis, table: Mutex::new(table) };
        router.try_each_shard().await;
        router.refresh(0).await;
        router.try_each_shard().await;
        router
    }

    pub fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock()
    }

    pub async fn stay_current(self: Arc<Self>) {
        let doubted = Arc::clone(&self.table().doubted);
        for turn in 1.. {
            sleep(LEAST_PAUSE).await;
            let period = match self.redis.dialer.settings.topology {
                Topology::Sentinel(_) => ASK_SENTINELS_EVERY - LEAST_PAUSE,
                _ if self.table().gap.is_some() => LEAST_PAUSE,
                _ => ASK_CLUSTER_EVERY,
            };
            let _ = timeout(period, doubted.notified()).await;
            self.refresh(turn).await;
        }
    }

    async fn try_each_shard(&self) {
        let shards = self.table().shards();
        join_all(shards.iter().map(|shard| shard.connection())).await;
    }

    /// The shards take turns to be asked, so that none with a wrong view is believed for long.
    async fn refresh(&self, turn: usize) {
        let (shards, has_slots) = {
            let table = self.table();
            (table.shards(), table.has_slots())
        };
        let connected = shards.iter().filter_map(|shard| Some((shard.connection().now_or_never()??, &shard.address)));
        let connected: Vec<_> = connected.collect();
        let found = match (&self.redis.dialer.settings.topology, connected.get(turn % connected.len().max(1))) {
            (Topology::Sentinel(name), _) => layout::ask_sentinels(&self.redis, name).await,
            (_, Some((connection, address))) => layout::ask(&self.redis, connection, address).await,
            // The one server is being tried anyway.
            (_, None) if !shards.is_empty() && !has_slots => return,
            (_, None) => layout::ask_seeds(&self.redis).await,
        };
        let mut table = self.table();
        match found {
            Ok(layout) => table.adopt(layout),
            Err(trouble) if shards.is_empty() => {
                let seeds: Vec<String> = self.redis.dialer.seeds().map(|seed| seed.to_string()).collect();
                table.note_gap(seeds.join(","), None, trouble);
            }
            Err(trouble) => tracing::debug!("keeping the known layout of Redis: {}", trouble.detail),
        }
    }
}

impl Table {
    pub fn has_slots(&self) -> bool {
        !self.owners.is_empty()
    }

    /// Whether there may be keys on none of [`Self::shards`].
    pub fn is_partial(&self) -> bool {
        self.gap.is_some() || (self.is_unlisted && self.lanes.len() > 1)
    }

    pub fn shards(&self) -> Vec<Arc<Shard>> {
        self.lanes.iter().map(|lane| Arc::clone(&lane.shard)).collect()
    }

    pub fn lane(&self, slot: Option<u16>) -> Option<&Lane> {
        let owner = slot.and_then(|slot| self.owners.get(usize::from(slot)));
        self.lanes.get(owner.map_or(0, |owner| usize::from(*owner)))
    }

    /// Opens one if need be.
    pub fn lane_to(&mut self, address: &Address) -> Option<&Lane> {
        let position = self.position_of(address);
        self.lanes.get(usize::from(position))
    }

    pub fn note_move(&mut self, slot: u16, to: &Address) {
        self.owners.resize(SLOTS, 0);
        self.owners[usize::from(slot)] = self.position_of(to);
    }

    fn position_of(&mut self, address: &Address) -> u16 {
        if let Some(position) = self.lanes.iter().position(|lane| lane.shard.address == *address) {
            return position as u16;
        }
        if self.lanes.len() == MAX_SHARDS {
            return NOBODY;
        }
        self.lanes.push(Lane::open(Shard::new(Arc::clone(&self.redis), address.clone(), Arc::clone(&self.doubted))));
        self.lanes.len() as u16 - 1
    }

    fn adopt(&mut self, layout: Layout) {
        self.is_unlisted = matches!(layout, Layout::Unlisted(_));
        match layout {
            Layout::Whole(address) => {
                self.lanes.retain(|lane| lane.shard.address == address);
                self.position_of(&address);
                (self.owners, self.gap) = (Vec::new(), None);
            }
            Layout::Slotted(ranges) => self.assign(&ranges),
            Layout::Unlisted(address) => {
                // What was learned stays, but the slots of a lost shard are asked after again.
                let owner = |slot: u16| match self.lane(Some(slot)) {
                    Some(lane) if self.has_slots() && !lane.shard.is_down() => &lane.shard.address,
                    _ => &address,
                };
                let owners: Vec<_> = (0..SLOTS as u16).map(|slot| (slot, owner(slot))).collect();
                let runs = owners.chunk_by(|one, next| one.1 == next.1);
                let ranges: Vec<_> = runs.map(|run| (run[0].0..=run[run.len() - 1].0, run[0].1.clone())).collect();
                self.assign(&ranges);
            }
        }
    }

    fn assign(&mut self, ranges: &[(RangeInclusive<u16>, Address)]) {
        self.lanes.retain(|lane| ranges.iter().any(|(_, address)| *address == lane.shard.address));
        self.owners = vec![NOBODY; SLOTS];
        for (slots, address) in ranges {
            let position = self.position_of(address);
            self.owners[usize::from(*slots.start())..=usize::from(*slots.end())].fill(position);
        }
        let (mut held, mut first) = (vec![Vec::new(); self.lanes.len() + 1], 0);
        for run in self.owners.chunk_by(|one, next| one == next) {
            held[usize::from(run[0]).min(self.lanes.len())].push(first..=first + run.len() as u16 - 1);
            first += run.len() as u16;
        }
        let unserved = held.pop().unwrap_or_default();
        for (lane, held) in self.lanes.iter().zip(held) {
            lane.shard.condition.set_slots(Some(written(&held)));
            held.into_iter().max_by_key(RangeInclusive::len).into_iter().for_each(|largest| lane.shard.holds(largest));
        }
        if unserved.is_empty() {
            self.gap = None;
        } else {
            let trouble = Trouble::new("unassigned", "no node of the cluster holds these slots");
            self.note_gap("(none)".to_owned(), Some(written(&unserved)), trouble);
        }
    }

    fn note_gap(&mut self, name: String, slots: Option<String>, trouble: Trouble) {
        let condition = self.redis.conditions.of(name);
        condition.set_slots(slots);
        self.gap = Some(Outage::begin(condition, trouble));
    }
}

fn written(ranges: &[RangeInclusive<u16>]) -> String {
    let shown = ranges.iter().take(8).map(|range| format!("{}-{}", range.start(), range.end()));
    shown.chain((ranges.len() > 8).then(|| "…".to_owned())).collect::<Vec<_>>().join(",")
}
