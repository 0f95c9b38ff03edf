//! What all workers share.

use std::sync::Arc;

use rustls::ServerConfig;

use super::gate::Gate;
use super::lifecycle::Lifecycle;
use super::upstream::Target;
use crate::base::tls::Reloading;
use crate::config::change::Live;
use crate::config::settings::ProxySettings;
use crate::observe::{AccessLog, Observer};
use crate::pipeline::Shared;

pub struct Proxy {
    pub config: Arc<Live>,
    pub shared: Shared,
    pub observer: Arc<Observer>,
    pub access_log: Option<AccessLog>,
    pub tls: Option<Reloading<ServerConfig>>,
    /// `None` in decision mode.
    pub target: Option<Arc<Target>>,
    pub lifecycle: Lifecycle,
    pub gate: Gate,
}

impl Proxy {
    pub(super) fn settings(&self) -> &ProxySettings {
        &self.config.boot.proxy
    }

    pub fn refresh_certificates(&self) {
        self.tls.iter().for_each(Reloading::refresh);
        self.target.iter().for_each(|target| target.refresh_certificates());
    }
}
