//! What one thread's requests share, and no other thread's.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use http::{HeaderMap, HeaderValue};

use super::shared::Proxy;
use super::upstream::Pool;
use crate::base::clock::SECOND;
use crate::config::Snapshot;
use crate::observe::Recorder;
use crate::pipeline::Pipeline;

const MAX_SPARE_MAPS: usize = 256;
const LARGEST_SPARE_MAP: usize = 48;

/// Requests share the `Rc`, so workers do not contend for the `Arc`'s count.
type HeldSnapshot = Rc<Arc<Snapshot>>;

pub struct Worker {
    pub proxy: Arc<Proxy>,
    pub pipeline: Pipeline,
    pub recorder: Recorder,
    /// `None` in decision mode.
    pub pool: Option<Rc<Pool>>,
    snapshot: RefCell<HeldSnapshot>,
    spare_maps: RefCell<Vec<HeaderMap>>,
    /// A second, and its `Date` field.
    date: RefCell<(u64, HeaderValue)>,
}

impl Worker {
    pub async fn new(proxy: Arc<Proxy>) -> Self {
        Self {
            pipeline: Pipeline::new(proxy.shared.clone()).await,
            recorder: proxy.observer.recorder(),
            pool: proxy.target.clone().map(Pool::new),
            snapshot: RefCell::new(Rc::new(proxy.config.snapshot())),
            spare_maps: RefCell::default(),
            date: RefCell::new((u64::MAX, HeaderValue::from_static(""))),
            proxy,
        }
    }

    pub fn snapshot(&self) -> HeldSnapshot {
        let mut held = self.snapshot.borrow_mut();
        if held.generation != self.proxy.config.generation() {
            *held = Rc::new(self.proxy.config.snapshot());
        }
        Rc::clone(&held)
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
        self.pool.iter().for_each(|pool| pool.close_old());
        self.snapshot();
    }
}
