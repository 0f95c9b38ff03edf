//! Listeners, connections and forwarding. What to admit is the pipeline's business.
//!
//! One task serves a client connection and drives the upstream connection that it has borrowed, so a request costs
//! four system calls and no wake-up between tasks.

mod accept;
mod connection;
mod deadline;
mod decision_mode;
pub mod echo;
mod exchange;
mod forward;
mod gate;
mod hops;
mod http1;
mod http2;
mod inbound;
mod leg;
mod proxy_protocol;
mod socket;
mod upstream;
mod worker;

use std::sync::Arc;

pub use accept::accept_with_backoff;
use rustls::ServerConfig;
use tokio::sync::watch;
pub use upstream::Target;
pub use worker::Workers;

use crate::base::tls::Reloading;
use crate::config::change::Live;
use crate::config::settings::ProxySettings;
use crate::observe::{AccessLog, Observer};
use crate::pipeline::Shared;

/// What all workers share.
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

pub use gate::Gate;

impl Proxy {
    fn settings(&self) -> &ProxySettings {
        &self.config.boot.proxy
    }

    pub fn refresh_certificates(&self) {
        self.tls.iter().for_each(Reloading::refresh);
        self.target.iter().for_each(|target| target.refresh_certificates());
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    #[default]
    Serving,
    /// No new connections, and each open one ends after its next reply.
    Draining,
    /// Connections with no request under way are closed too.
    Closing,
    Stopped,
}

#[derive(Default)]
pub struct Lifecycle {
    phase: watch::Sender<Phase>,
    /// The same news in a form that every reply can afford to read.
    is_draining: std::sync::atomic::AtomicBool,
}

impl Lifecycle {
    pub fn enter(&self, phase: Phase) {
        self.is_draining.store(phase > Phase::Serving, std::sync::atomic::Ordering::Relaxed);
        self.phase.send_replace(phase);
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining.load(std::sync::atomic::Ordering::Relaxed)
    }

    pub async fn reached(&self, phase: Phase) {
        let _ = self.phase.subscribe().wait_for(|current| *current >= phase).await;
    }
}
