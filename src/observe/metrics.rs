//! Prometheus metrics. No label names a client, and every label has a bounded set of values.

use std::collections::HashSet;

use compact_str::CompactString;
use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
};
use serde::Serialize;

use super::tally::Tally;
use super::{OTHER, Outcome};
use crate::config::change::ReloadStats;
use crate::store::Health;

const MAX_POLICY_LABELS: usize = 200;
const LATENCY_BUCKETS: [f64; 12] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0];

pub struct Metrics {
    registry: Registry,
    requests: IntCounterVec,
    policy_decisions: IntCounterVec,
    policy_units: IntCounterVec,
    policy_labels: Mutex<HashSet<CompactString>>,
    upstream_replies: IntCounterVec,
    upstream_failures: IntCounter,
    pub(super) upstream_seconds: Histogram,
    pub connections_refused: IntCounter,
    pub webhook_failures: IntCounter,
}

/// Figures that their owners keep, read when the metrics are asked for.
pub struct Readings {
    pub store: Health,
    pub upstreams: Vec<UpstreamHealth>,
    pub reloads: ReloadStats,
    pub connections: usize,
    pub blocks: usize,
    pub alerts: u64,
    pub alerts_dropped: u64,
    pub access_lines_dropped: u64,
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct UpstreamHealth {
    /// Without its path.
    pub upstream: String,
    pub healthy: bool,
    pub down_since: Option<u64>,
    pub error: Option<String>,
}

fn registered<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("metric names are valid");
    registry.register(Box::new(metric.clone())).expect("metric names are unique");
    metric
}

impl Metrics {
    pub(super) fn new() -> Self {
        let registry = Registry::new();
        let counter = |name, help| registered(&registry, IntCounter::new(name, help));
        let counters =
            |name, help, labels: &[&str]| registered(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        let latency = HistogramOpts::new("gateway_upstream_response_seconds", "Time until the upstream's reply began.");
        let metrics = Self {
            requests: counters("gateway_requests_total", "Requests, by what was decided.", &["outcome"]),
            policy_decisions: counters(
                "gateway_policy_decisions_total",
                "Decisions of each policy.",
                &["policy", "decision"],
            ),
            policy_units: counters(
                "gateway_policy_units_total",
                "Units charged by each policy with a cost.",
                &["policy"],
            ),
            policy_labels: Mutex::default(),
            upstream_replies: counters("gateway_upstream_responses_total", "The upstream's replies.", &["class"]),
            upstream_failures: counter(
                "gateway_upstream_failures_total",
                "Requests that the upstream did not answer, or whose reply it cut short.",
            ),
            upstream_seconds: registered(&registry, Histogram::with_opts(latency.buckets(LATENCY_BUCKETS.into()))),
            connections_refused: counter("gateway_connections_refused_total", "Connections over a connection limit."),
            webhook_failures: counter("gateway_webhook_failures_total", "Alerts that the webhook never accepted."),
            registry: registry.clone(),
        };
        Outcome::NAMES.iter().for_each(|outcome| metrics.requests.with_label_values(&[outcome]).reset());
        metrics
    }

    pub(super) fn add(&self, tally: &Tally) {
        let add = |counters: &IntCounterVec, labels: &[&str], count| {
            if count > 0 {
                counters.with_label_values(labels).inc_by(count);
            }
        };
        Outcome::NAMES.iter().zip(tally.outcomes).for_each(|(outcome, count)| add(&self.requests, &[outcome], count));
        for (class, count) in ["0xx", "1xx", "2xx", "3xx", "4xx", "5xx"].iter().zip(tally.upstream_replies) {
            add(&self.upstream_replies, &[class], count);
        }
        self.upstream_failures.inc_by(tally.upstream_failures.as_ref().map_or(0, |(count, _)| *count));
        tally.upstream_seconds.flush();
        let mut labels = self.policy_labels.lock();
        let mut unnamed = super::Counts::default();
        let add_policy = |policy: &str, counts: &super::Counts| {
            for (decision, count) in
                [("allowed", counts.allowed), ("refused", counts.refused), ("would_refuse", counts.would_refuse)]
            {
                add(&self.policy_decisions, &[policy, decision], count);
            }
            add(&self.policy_units, &[policy], counts.units);
        };
        for (id, (counts, is_override)) in &tally.policies {
            if !is_override && (labels.contains(id) || (labels.len() < MAX_POLICY_LABELS && labels.insert(id.clone())))
            {
                add_policy(id, counts);
            } else {
                unnamed += *counts;
            }
        }
        add_policy(OTHER, &unnamed);
    }

    pub fn render(&self, readings: &Readings) -> String {
        let Readings { store, reloads, .. } = readings;
        let scrape = Registry::new();
        let gauges = [
            ("gateway_store_up", "1 while the counter store answers.", u64::from(store.healthy)),
            ("gateway_store_local_keys", "Counters held in this process.", store.local_keys as u64),
            ("gateway_config_version", "The configuration version in use.", reloads.current_version),
            (
                "gateway_config_valid",
                "1 while the files on disk are the ones in use.",
                u64::from(reloads.errors.is_empty()),
            ),
            ("gateway_connections", "Open client connections.", readings.connections as u64),
            ("gateway_blocks", "Manual blocks and bans in force.", readings.blocks as u64),
        ];
        let counters = [
            ("gateway_store_failures_total", "Requests that Redis did not decide.", store.failures),
            ("gateway_store_evictions_total", "Live counters dropped to make room.", store.evictions),
            ("gateway_store_overflows_total", "Requests for whose counters there was no room.", store.overflows),
            ("gateway_config_reloads_total", "Reloads, good and bad.", reloads.total_reloads),
            ("gateway_config_reload_failures_total", "Reloads that were refused.", reloads.failed_reloads),
            ("gateway_alerts_total", "Alerts raised.", readings.alerts),
            ("gateway_alerts_dropped_total", "Alerts over the cap or the webhook's queue.", readings.alerts_dropped),
            ("gateway_access_log_dropped_total", "Access log lines dropped.", readings.access_lines_dropped),
        ];
        gauges
            .into_iter()
            .for_each(|(name, help, value)| registered(&scrape, IntGauge::new(name, help)).set(value as i64));
        counters
            .into_iter()
            .for_each(|(name, help, value)| registered(&scrape, IntCounter::new(name, help)).inc_by(value));
        let opts = Opts::new("gateway_upstream_up", "1 unless the last try to reach this upstream failed.");
        let upstreams = registered(&scrape, IntGaugeVec::new(opts, &["upstream"]));
        for health in &readings.upstreams {
            upstreams.with_label_values(&[&health.upstream]).set(health.healthy.into());
        }
        let opts = Opts::new("gateway_store_shard_up", "1 while this shard of Redis answers its calls.");
        let shards = registered(&scrape, IntGaugeVec::new(opts, &["shard"]));
        let opts = Opts::new("gateway_store_shard_failing", "1 for each shard that fails, with the reason.");
        let failing = registered(&scrape, IntGaugeVec::new(opts, &["shard", "reason"]));
        for health in &readings.store.shards {
            shards.with_label_values(&[&health.shard]).set(health.healthy.into());
            health.reason.into_iter().for_each(|reason| failing.with_label_values(&[&health.shard, reason]).set(1));
        }
        let turned_off =
            IntGauge::new("gateway_store_extras_off", "Extras that Redis does not allow the commands for.");
        registered(&scrape, turned_off).set(readings.store.turned_off.len() as i64);
        TextEncoder::new().encode_to_string(&[self.registry.gather(), scrape.gather()].concat()).unwrap_or_default()
    }
}
