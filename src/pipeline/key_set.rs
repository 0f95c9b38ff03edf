//! The signing keys fetched from `jwks_url`. An outage leaves the last good ones in place.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};
use tokio::sync::Notify;

use crate::base::fetch::fetch;
use crate::config::change::Live;
use crate::config::settings::Settings;
use crate::identity::jwt::VerifyingKey;

const REFRESH_EVERY: Duration = Duration::from_secs(300);
const RETRY_EVERY: Duration = Duration::from_secs(5);
/// Tokens with made-up key ids cannot make us fetch more often than this.
const LEAST_GAP: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct KeySet {
    current: ArcSwap<Fetched>,
    wanted: Notify,
}

#[derive(Default)]
pub struct Fetched {
    pub generation: u64,
    pub keys: Vec<VerifyingKey>,
    document: bytes::Bytes,
}

impl KeySet {
    pub fn current(&self) -> Guard<Arc<Fetched>> {
        self.current.load()
    }

    pub fn ask_for_refresh(&self) {
        self.wanted.notify_one();
    }

    pub async fn refresh(&self, settings: &Settings) -> anyhow::Result<()> {
        let Some((url, trust)) = &settings.jwks else { return Ok(()) };
        let (document, old) = (fetch(url, None, trust).await?, self.current.load_full());
        if document != old.document {
            let keys = VerifyingKey::from_jwks(&document)?;
            self.current.store(Arc::new(Fetched { generation: old.generation + 1, keys, document }));
        }
        Ok(())
    }

    /// `tried` is dropped when the first attempt has ended, either way.
    pub async fn keep_fresh(self: Arc<Self>, config: Arc<Live>, tried: tokio::sync::oneshot::Sender<()>) {
        let (mut tried, mut warned_at) = (Some(tried), None::<Instant>);
        loop {
            let outcome = self.refresh(&config.snapshot().settings).await;
            drop(tried.take());
            if let Some(error) =
                outcome.as_ref().err().filter(|_| warned_at.is_none_or(|at| at.elapsed() > REFRESH_EVERY))
            {
                warned_at = Some(Instant::now());
                tracing::warn!("cannot fetch jwks_url, so the last good keys stay in use: {error:#}");
            }
            tokio::time::sleep(LEAST_GAP).await;
            let _ =
                tokio::time::timeout(if outcome.is_ok() { REFRESH_EVERY } else { RETRY_EVERY }, self.wanted.notified())
                    .await;
        }
    }
}
