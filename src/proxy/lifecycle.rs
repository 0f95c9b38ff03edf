//! How far the process has come in stopping.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::watch;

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
    is_draining: AtomicBool,
}

impl Lifecycle {
    pub fn enter(&self, phase: Phase) {
        self.is_draining.store(phase > Phase::Serving, Relaxed);
        self.phase.send_replace(phase);
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining.load(Relaxed)
    }

    pub async fn reached(&self, phase: Phase) {
        let _ = self.phase.subscribe().wait_for(|current| *current >= phase).await;
    }
}
