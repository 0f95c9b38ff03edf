//! Alerts: throttled, logged, kept for the dashboard, and queued for the webhook.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::io;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::tally::NearLimit;
use super::{ANONYMISED, Suspicion, archive};
use crate::base::clock::MINUTE;
use crate::base::{Map, dates, files};

const KEPT: usize = 1000;
const MAX_HELD: usize = 256;
/// For each type, so that a flood of one cannot hide another.
const MAX_PER_MINUTE: u32 = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AlertKind {
    NearLimit,
    BypassAttempt,
    Ban,
    StoreUnavailable,
    StoreFull,
    ReloadFailed,
    LoginThrottled,
    FleetDrift,
    /// Goes only to the webhook.
    Test,
}

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Alert {
    #[schema(value_type = String, format = DateTime)]
    pub time: Timestamp,
    #[serde(rename = "type")]
    pub kind: AlertKind,
    /// What kind of bypass attempt it is.
    pub sign: Option<Suspicion>,
    pub client: Option<String>,
    pub policy: Option<String>,
    pub text: String,
}

impl Alert {
    /// For this long, one subject raises no second alert.
    pub const QUIET_PERIOD: u64 = 5 * MINUTE;

    pub fn new(kind: AlertKind, now: u64, text: String) -> Self {
        Self { time: dates::timestamp(now), kind, sign: None, client: None, policy: None, text }
    }

    pub fn about(self, client: &dyn std::fmt::Display) -> Self {
        Self { client: Some(client.to_string()), ..self }
    }

    pub(super) fn anonymise(&mut self) {
        // A policy's id may be a client's name too.
        [&mut self.client, &mut self.policy].into_iter().flatten().for_each(|name| ANONYMISED.clone_into(name));
        ANONYMISED.clone_into(&mut self.text);
    }
}

pub struct Alerts {
    file: Option<PathBuf>,
    /// Oldest first.
    kept: VecDeque<Alert>,
    unsaved: bool,
    last_raised: Map<u64, u64>,
    /// For each type, a minute and how many were raised in it.
    this_minute: Map<AlertKind, (u64, u32)>,
    outbox: mpsc::Sender<Alert>,
    /// In a fleet, those that wait to be delivered, unless another gateway has raised them.
    pub held: Option<Vec<Alert>>,
    pub raised: u64,
    /// Over the cap, or with no room in the webhook's queue.
    pub dropped: u64,
}

impl Alerts {
    pub(super) fn load(state_dir: Option<&Path>) -> (Self, mpsc::Receiver<Alert>) {
        let file = state_dir.map(|folder| folder.join("alerts.v1.jsonl"));
        let kept = file.as_ref().and_then(|path| archive::read_lines(path).ok()).unwrap_or_default().into();
        let (outbox, receiver) = mpsc::channel(256);
        let (last_raised, this_minute) = Default::default();
        (
            Self { file, kept, unsaved: false, last_raised, this_minute, outbox, held: None, raised: 0, dropped: 0 },
            receiver,
        )
    }

    pub fn newest_first(&self) -> impl DoubleEndedIterator<Item = &Alert> {
        self.kept.iter().rev()
    }

    pub(super) fn raise(&mut self, alert: Alert) {
        if self.admits(alert.kind, (alert.sign, &alert.client, &alert.policy), dates::millis(alert.time)) {
            self.pass_on(alert);
        }
    }

    /// The text is made only if the alert gets through, since every busy client comes here every second.
    pub(super) fn raise_near_limit(&mut self, near: &NearLimit, now: u64) {
        let NearLimit { client, policy, rule, used } = near;
        if self.admits(AlertKind::NearLimit, (client, policy), now) {
            let span = if rule.shown_window() == 0 { "at once".to_owned() } else { format!("per {}", rule.window) };
            let text = format!("{client:?} has used {used} of {} {span} under policy {policy:?}", rule.capacity);
            self.pass_on(Alert {
                policy: Some(policy.to_string()),
                ..Alert::new(AlertKind::NearLimit, now, text).about(client)
            });
        }
    }

    pub(super) fn tend(&mut self, now: u64, cutoff: u64) -> io::Result<()> {
        self.last_raised.retain(|_, at| at.abs_diff(now) < Alert::QUIET_PERIOD);
        for alert in self.kept.iter_mut().filter(|alert| dates::millis(alert.time) < cutoff && alert.text != ANONYMISED)
        {
            alert.anonymise();
            self.unsaved = true;
        }
        if let Some(path) = self.file.as_ref().filter(|_| self.unsaved) {
            files::write(path, &archive::to_lines(&self.kept))?;
        }
        self.unsaved = false;
        Ok(())
    }

    fn admits(&mut self, kind: AlertKind, topic: impl std::hash::Hash, now: u64) -> bool {
        let topic = self.last_raised.hasher().hash_one((kind, topic));
        if self.last_raised.get(&topic).is_some_and(|at| at.abs_diff(now) < Alert::QUIET_PERIOD) {
            return false;
        }
        let (minute, count) = self.this_minute.entry(kind).or_default();
        if std::mem::replace(minute, now / MINUTE) != now / MINUTE {
            *count = 0;
        }
        if *count == MAX_PER_MINUTE {
            self.dropped += 1;
            return false;
        }
        *count += 1;
        self.last_raised.insert(topic, now);
        true
    }

    fn pass_on(&mut self, alert: Alert) {
        match &mut self.held {
            Some(held) if held.len() < MAX_HELD => held.push(alert),
            _ => self.deliver(alert),
        }
    }

    pub fn deliver(&mut self, alert: Alert) {
        tracing::warn!(kind = ?alert.kind, "alert: {}", alert.text);
        self.raised += 1;
        self.dropped += u64::from(self.outbox.try_send(alert.clone()).is_err());
        self.kept.drain(..self.kept.len().saturating_sub(KEPT - 1));
        self.kept.push_back(alert);
        self.unsaved = true;
    }
}
