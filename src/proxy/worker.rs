//! What one thread's requests share, and no other thread's.

use std::cell::{OnceCell, RefCell};
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use http::{HeaderMap, HeaderValue};

use super::shared::Proxy;
use super::upstream::{Group, Pool, Target};
use super::wire::Courier;
use crate::base::Map;
use crate::base::clock::SECOND;
use crate::config::Snapshot;
use crate::config::routes::{Route, Upstream};
use crate::observe::Recorder;
use crate::pipeline::{Decision, Pipeline};

const MAX_SPARE_MAPS: usize = 256;
const LARGEST_SPARE_MAP: usize = 48;

/// A snapshot as one worker holds it. Requests share an `Rc` to this, so workers do not contend for the `Arc`'s count.
pub struct Held {
    snapshot: Arc<Snapshot>,
    /// For each route, once it has had a request.
    groups: Vec<OnceCell<Group>>,
}

impl Held {
    fn new(snapshot: Arc<Snapshot>) -> Rc<Self> {
        Rc::new(Self { groups: snapshot.routes.all().iter().map(|_| OnceCell::new()).collect(), snapshot })
    }
}

impl Deref for Held {
    type Target = Snapshot;

    fn deref(&self) -> &Snapshot {
        &self.snapshot
    }
}

pub struct Worker {
    pub proxy: Arc<Proxy>,
    pub pipeline: Pipeline,
    pub recorder: Recorder,
    pub courier: Rc<Courier>,
    pools: RefCell<Map<*const Target, Rc<Pool>>>,
    snapshot: RefCell<Rc<Held>>,
    spare_maps: RefCell<Vec<HeaderMap>>,
    /// A second, and its `Date` field.
    date: RefCell<(u64, HeaderValue)>,
}

impl Worker {
    pub async fn new(proxy: Arc<Proxy>) -> Self {
        Self {
            pipeline: Pipeline::new(proxy.shared.clone()).await,
            recorder: proxy.observer.recorder(),
            courier: Rc::default(),
            pools: RefCell::default(),
            snapshot: RefCell::new(Held::new(proxy.config.snapshot())),
            spare_maps: RefCell::default(),
            date: RefCell::new((u64::MAX, HeaderValue::from_static(""))),
            proxy,
        }
    }

    pub fn snapshot(&self) -> Rc<Held> {
        let mut held = self.snapshot.borrow_mut();
        if held.generation != self.proxy.config.generation() {
            *held = Held::new(self.proxy.config.snapshot());
        }
        Rc::clone(&held)
    }

    pub fn group<'h>(&self, held: &'h Held, route: &Route) -> &'h Group {
        let pool = |upstream: &Upstream| {
            let target =
                self.proxy.upstreams.target(&upstream.place, &route.settings, self.proxy.settings().max_header_size);
            Rc::clone(self.pools.borrow_mut().entry(Arc::as_ptr(&target)).or_insert_with(|| Pool::new(target)))
        };
        held.groups[route.number].get_or_init(|| Group(route.upstreams.iter().map(pool).collect()))
    }

    /// hyper reads its next head into the map that it last wrote, so the maps go round and none is allocated.
    pub fn empty_map(&self) -> HeaderMap {
        self.spare_maps.borrow_mut().pop().unwrap_or_default()
    }

    pub fn recycle(&self, mut map: HeaderMap) {
        let mut spare = self.spare_maps.borrow_mut();
        if spare.len() < MAX_SPARE_MAPS && map.capacity() <= LARGEST_SPARE_MAP {
            map.clear();
            spare.push(map);
        }
    }

    pub fn log_access(&self, decision: &Decision<'_>, status: u16, took: Duration) {
        if let Some(log) = &self.proxy.access_log {
            decision.access_line(status, took).inspect(|line| log.write(line));
        }
    }

    pub fn date(&self, now: u64) -> HeaderValue {
        let (mut date, second) = (self.date.borrow_mut(), now / SECOND);
        if date.0 != second
            && let Ok(value) = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(second)).try_into()
        {
            *date = (second, value);
        }
        date.1.clone()
    }

    /// Lets go of old connections and of a replaced snapshot, which an idle worker must do too.
    pub fn tidy(&self) {
        self.snapshot();
        self.pools.borrow_mut().retain(|_, pool| pool.close_old() || Rc::strong_count(pool) > 1);
    }
}
