//! How this gateway is doing.

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Page;
use super::lists::{self, EntryView};
use super::traffic::ClientRank;
use crate::admin::auth::Role;
use crate::admin::extract::Input;
use crate::admin::route::Route;
use crate::admin::{Admin, ApiResult, App, Reply};
use crate::base::clock::SECOND;
use crate::config::change::ReloadStats;
use crate::limit::FailureMode;
use crate::observe::{List, Readings, UpstreamHealth};
use crate::store::{Health, ShardHealth};

pub fn routes() -> Vec<Route> {
    vec![
        Route::public(routes!(health)),
        Route::public(routes!(ready)),
        Route::needing(Role::Viewer, routes!(metrics)).public_if(|settings| settings.open_metrics),
        Route::needing(Role::Viewer, routes!(stats)),
    ]
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Status {
    /// `healthy`, `ready`, `draining` or `store_unavailable`
    status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    failing_shards: Option<Vec<ShardHealth>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fleet_problem: Option<&'static str>,
}

/// Whether the process is alive
#[utoipa::path(get, path = "/health", responses((status = 200, body = Status, description = "Healthy")))]
async fn health() -> Json<Status> {
    Json(Status { status: "healthy", failing_shards: None, fleet_problem: None })
}

/// Whether the gateway should be sent traffic
#[utoipa::path(get, path = "/ready",
    responses((status = 200, body = Status, description = "Ready"), (status = 503, body = Status, description = "Draining, or the store is down and fails closed")))]
async fn ready(State(app): State<App>) -> impl IntoResponse {
    let store = app.proxy.shared.store.health();
    // With one shard failing, the callers of the others are still served.
    let refuses_all = app.config().peek().settings.on_failure == FailureMode::Closed && store.is_wholly_down();
    let (status, word) = match (app.proxy.lifecycle.is_draining(), refuses_all) {
        (false, false) => (StatusCode::OK, "ready"),
        (true, _) => (StatusCode::SERVICE_UNAVAILABLE, "draining"),
        (_, true) => (StatusCode::SERVICE_UNAVAILABLE, "store_unavailable"),
    };
    let failing_shards = (!store.healthy).then(|| store.shards.into_iter().filter(|shard| !shard.healthy).collect());
    let fleet_problem = app.fleet().and_then(|fleet| fleet.register.standing().problem());
    (status, Json(Status { status: word, failing_shards, fleet_problem }))
}

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics",
    responses((status = 200, description = "Prometheus text; needs no token with `open_metrics`", body = String, content_type = "text/plain")))]
async fn metrics(State(app): State<App>) -> ApiResult<impl IntoResponse> {
    let text = app.blocking(|app| {
        let (proxy, records) = (&app.proxy, app.records());
        let readings = Readings {
            store: proxy.shared.store.health(),
            upstreams: proxy.upstreams.health(&app.config().snapshot()),
            reloads: app.config().stats(),
            connections: proxy.gate.open_connections(),
            blocks: app.ledger().in_force(app.now()).len(),
            alerts: records.alerts.raised,
            alerts_dropped: records.alerts.dropped,
            access_lines_dropped: proxy.access_log.as_ref().map_or(0, |log| log.dropped()),
        };
        Ok(proxy.observer.metrics.render(&readings))
    });
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text.await?))
}

/// How the gateway and what it relies on are doing.
#[derive(Serialize, ToSchema)]
pub(super) struct Condition {
    store: Health,
    upstreams: Vec<UpstreamHealth>,
    reloads: ReloadStats,
    connections: usize,
}

impl Condition {
    pub(super) fn of(app: &Admin) -> Self {
        Self {
            store: app.proxy.shared.store.health(),
            upstreams: app.proxy.upstreams.health(&app.config().snapshot()),
            reloads: app.reload_stats(),
            connections: app.proxy.gate.open_connections(),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Stats {
    totals: Totals,
    clients: Vec<ClientRank>,
    configured_keys: usize,
    allowlist: Vec<EntryView>,
    blocklist: Vec<EntryView>,
    #[serde(flatten)]
    condition: Condition,
    uptime_seconds: u64,
}

#[derive(Serialize, ToSchema)]
struct Totals {
    requests: u64,
    allowed: u64,
    allowlisted: u64,
    limited: u64,
    blocked: u64,
    unauthorized: u64,
    invalid: u64,
    unavailable: u64,
}

/// Totals since the start, busiest clients, list hits and health
#[utoipa::path(get, path = "/admin/stats", params(Page),
    responses((status = 200, body = Stats, description = "The figures")))]
async fn stats(State(app): State<App>, Input(page): Input<Page>) -> Reply<Stats> {
    app.blocking(move |app| {
        let (records, snapshot) = (app.records(), app.config().snapshot());
        let requests = records.totals.outcomes.iter().sum();
        let [allowed, allowlisted, limited, blocked, unauthorized, invalid, unavailable] = records.totals.outcomes;
        let [clients, _] = records.recent.leaders(&(0..=u64::MAX));
        Ok(Json(Stats {
            totals: Totals { requests, allowed, allowlisted, limited, blocked, unauthorized, invalid, unavailable },
            clients: clients.into_iter().map(ClientRank::from).collect(),
            configured_keys: snapshot.clients.keys.len(),
            allowlist: lists::entries(&snapshot, &records, List::Allow, &page)?,
            blocklist: lists::entries(&snapshot, &records, List::Block, &page)?,
            condition: Condition::of(app),
            uptime_seconds: app.now().saturating_sub(app.started) / SECOND,
        }))
    })
    .await
}
