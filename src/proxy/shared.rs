//! What all workers share.

use std::sync::{Arc, OnceLock};

use rustls::ServerConfig;

use super::gate::Gate;
use super::lifecycle::Lifecycle;
use super::upstream::Upstreams;
use crate::base::tls::{self, Reloading};
use crate::config::change::Live;
use crate::config::settings::ProxySettings;
use crate::fleet::Fleet;
use crate::observe::{AccessLog, Observer};
use crate::pipeline::Shared;

pub struct Proxy {
    pub config: Arc<Live>,
    pub shared: Shared,
    pub observer: Arc<Observer>,
    pub access_log: Option<AccessLog>,
    pub tls: Option<Reloading<ServerConfig>>,
    pub upstreams: Upstreams,
    pub lifecycle: Lifecycle,
    pub gate: Gate,
    /// Set before the first request, if there is a `[fleet]` table. No request uses it.
    pub fleet: OnceLock<Fleet>,
}

impl Proxy {
    pub(super) fn settings(&self) -> &ProxySettings {
        &self.config.boot.proxy
    }

    /// Takes in replaced certificates, and forgets upstreams that are no longer named. It reads files.
    pub fn refresh(&self) {
        let snapshot = self.config.snapshot();
        if let Some(server) = self.tls.as_ref().filter(|_| !snapshot.boot.tls.is_empty()) {
            server.refresh_from(&tls::paths_of(&snapshot.boot.tls));
        }
        self.upstreams.refresh(&snapshot);
    }
}
