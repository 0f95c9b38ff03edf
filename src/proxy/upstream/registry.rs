//! The upstreams that all workers share. They outlast a reload, and so do their connections and their health.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::health::Health;
use super::target::{ClientTls, Target};
use crate::base::Map;
use crate::base::tls::Trust;
use crate::config::Snapshot;
use crate::config::routes::{Place, UpstreamSettings};
use crate::observe::UpstreamHealth;

#[derive(Default)]
pub struct Upstreams(Mutex<Known>);

#[derive(Default)]
struct Known {
    targets: Map<(Place, UpstreamSettings), Arc<Target>>,
    /// Routes that differ only in their timeouts reach an upstream, or fail to, together.
    health: Map<(Place, Trust), Arc<Health>>,
    tls: Map<Trust, Arc<ClientTls>>,
    /// The snapshot that the above were last held against.
    generation: u64,
}

impl Upstreams {
    pub fn target(&self, place: &Place, settings: &UpstreamSettings, max_head_bytes: usize) -> Arc<Target> {
        let Known { targets, health, tls, .. } = &mut *self.0.lock();
        let target = targets.entry((place.clone(), settings.clone())).or_insert_with(|| {
            let health = Arc::clone(health.entry((place.clone(), settings.trust.clone())).or_default());
            let tls = Arc::clone(tls.entry(settings.trust.clone()).or_default());
            Arc::new(Target::new(place.clone(), settings.clone(), max_head_bytes, health, tls))
        });
        Arc::clone(target)
    }

    /// Each upstream that `snapshot` names, once. One that has had no request counts as healthy.
    pub fn health(&self, snapshot: &Snapshot) -> Vec<UpstreamHealth> {
        let (known, mut outages) = (self.0.lock().health.clone(), BTreeMap::new());
        for (place, settings) in named(snapshot) {
            let outage = known.get(&(place.clone(), settings.trust.clone())).and_then(|health| health.outage());
            let worst: &mut Option<_> = outages.entry(place.to_string()).or_default();
            *worst = worst.take().or(outage);
        }
        let describe = |(upstream, outage): (String, Option<_>)| {
            let (down_since, error) = outage.unzip();
            UpstreamHealth { upstream, healthy: error.is_none(), down_since, error }
        };
        outages.into_iter().map(describe).collect()
    }

    /// It reads files, and so is not for a worker's thread.
    pub fn refresh(&self, snapshot: &Snapshot) {
        if self.0.lock().generation < snapshot.generation {
            let named: HashSet<_> = named(snapshot).collect();
            let reached: HashSet<_> = named.iter().map(|(place, settings)| (*place, &settings.trust)).collect();
            let mut known = self.0.lock();
            known.generation = snapshot.generation;
            known.targets.retain(|(place, settings), _| named.contains(&(place, settings)));
            known.health.retain(|(place, trust), _| reached.contains(&(place, trust)));
        }
        self.0.lock().tls.retain(|_, tls| Arc::strong_count(tls) > 1);
        let configurations: Vec<_> = self.0.lock().tls.values().cloned().collect();
        configurations.iter().filter_map(|tls| tls.get()).for_each(|tls| tls.refresh());
    }
}

fn named(snapshot: &Snapshot) -> impl Iterator<Item = (&Place, &UpstreamSettings)> {
    let routes = snapshot.routes.all().iter();
    routes.flat_map(|route| route.upstreams.iter().map(|upstream| (&upstream.place, &route.settings)))
}
