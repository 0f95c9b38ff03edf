//! Posts alerts to the webhook, one at a time and away from requests.

use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;
use tokio::sync::mpsc;

use super::Alert;
use crate::base::fetch::fetch;
use crate::config::change::Live;

const PAUSES_BEFORE_TRYING: [u64; 4] = [0, 500, 2000, 8000];

pub async fn deliver(mut outbox: mpsc::Receiver<Alert>, config: Arc<Live>, failures: IntCounter) {
    while let Some(mut alert) = outbox.recv().await {
        let Some((url, trust)) = config.peek().settings.alerts.webhook.clone() else { continue };
        // Chat tools would take <!channel> or @everyone in a client's name for a command.
        alert.text =
            alert.text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('@', "@\u{200b}");
        let mut outcome = Ok(());
        for pause in PAUSES_BEFORE_TRYING {
            tokio::time::sleep(Duration::from_millis(pause)).await;
            outcome = fetch(&url, serde_json::to_vec(&alert).ok(), &trust).await.map(drop);
            if outcome.is_ok() {
                break;
            }
        }
        if let Err(error) = outcome {
            failures.inc();
            tracing::warn!("the webhook did not take an alert: {error:#}");
        }
    }
}
