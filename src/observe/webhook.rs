//! Posts alerts to the webhook, one at a time and away from requests.

use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::{Alert, AlertKind};
use crate::base::clip;
use crate::base::fetch::{Declined, fetch};
use crate::config::change::Live;
use crate::config::settings::{Webhook, WebhookFormat};

/// After each try, in milliseconds, unless the server asks for longer.
const PAUSES: [u64; 4] = [500, 2000, 8000, 0];
const LONGEST_PAUSE: Duration = Duration::from_secs(15 * 60);
/// Discord takes 2,000 characters, which is the least of the four.
const MAX_TEXT_BYTES: usize = 1900;

pub async fn deliver(mut outbox: mpsc::Receiver<Alert>, config: Arc<Live>, failures: IntCounter) {
    let mut next_turn = Instant::now();
    while let Some(alert) = outbox.recv().await {
        let mut outcome = Ok(());
        for pause in PAUSES.map(Duration::from_millis) {
            sleep_until(next_turn).await;
            let Some(webhook) = config.peek().settings.alerts.webhook.clone() else { break };
            outcome = post(&webhook, &alert).await;
            let Err(error) = &outcome else {
                // Slack takes one message a second, and the others not many more.
                next_turn = Instant::now() + Duration::from_secs(u64::from(webhook.format != WebhookFormat::Json));
                break;
            };
            let asked = error.downcast_ref::<Declined>().and_then(|declined| declined.retry_after);
            next_turn = Instant::now() + asked.unwrap_or_default().clamp(pause, LONGEST_PAUSE);
        }
        if let Err(error) = outcome {
            failures.inc();
            tracing::warn!("the webhook did not take an alert: {error:#}");
        }
    }
}

/// Tries once, so that the person who asked can be told the outcome.
pub async fn send_test(webhook: &Webhook, by: &str, now: u64) -> anyhow::Result<()> {
    post(webhook, &Alert::new(AlertKind::Test, now, format!("This is a test of the gateway's alerts, by {by}"))).await
}

async fn post(webhook: &Webhook, alert: &Alert) -> anyhow::Result<()> {
    fetch(&webhook.url, Some(payload(webhook.format, alert).to_string().into()), &webhook.trust).await.map(drop)
}

/// An alert's text holds callers' names, so each format has it where the service reads no mention and no markup.
fn payload(format: WebhookFormat, alert: &Alert) -> Value {
    let text = clip(&alert.text, MAX_TEXT_BYTES).replace(char::is_control, " ");
    let without_mentions = text.replace('@', "@\u{200b}");
    let escaped = without_mentions.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let code = |text: &str| format!("```\n{}\n```", clip(text, MAX_TEXT_BYTES).replace('`', "'"));
    let with_alert = |own: Value| {
        let mut whole = json!(alert);
        own.as_object().into_iter().flatten().for_each(|(name, value)| whole[name] = value.clone());
        whole
    };
    match format {
        WebhookFormat::Json => with_alert(json!({"text": escaped})),
        WebhookFormat::Slack => with_alert(json!({
            "text": clip(&escaped, MAX_TEXT_BYTES),
            "blocks": [{
                "type": "section",
                "text": {"type": "plain_text", "text": clip(&escaped, MAX_TEXT_BYTES), "emoji": false},
            }],
            "mrkdwn": false,
            "unfurl_links": false,
            "unfurl_media": false,
        })),
        WebhookFormat::Discord => json!({"content": code(&text), "allowed_mentions": {"parse": []}}),
        // Mattermost turns Slack's <!channel> into a mention even in code, and refuses a `type` that it does not know.
        WebhookFormat::Mattermost => json!({"text": code(&without_mentions.replace('<', "<\u{200b}"))}),
        WebhookFormat::Teams => with_alert(json!({
            "type": "message",
            "text": escaped,
            "attachments": [{
                "contentType": "application/vnd.microsoft.card.adaptive",
                "content": {
                    "type": "AdaptiveCard",
                    "version": "1.2",
                    "body": [{"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": text}]}],
                },
            }],
        })),
    }
}
