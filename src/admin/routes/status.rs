//! How this gateway is doing.

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use compact_str::CompactString;
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::{Page, lists};
use crate::admin::auth::Role;
use crate::admin::extract::Input;
use crate::admin::route::Route;
use crate::admin::{ApiResult, App};
use crate::base::clock::{MINUTE, SECOND};
use crate::base::values;
use crate::limit::FailureMode;
use crate::observe::{Counts, List, Outcome, Readings};

/// The busiest this many clients get their quota looked up.
const CLIENTS_WITH_QUOTA: usize = 10;

pub fn routes() -> Vec<Route> {
    vec![
        Route::public(routes!(health)),
        Route::public(routes!(ready)),
        Route::needing(Role::Viewer, routes!(metrics)).public_if(|settings| settings.open_metrics),
        Route::needing(Role::Viewer, routes!(stats)),
        Route::needing(Role::Viewer, routes!(traffic)),
    ]
}

/// Whether the process is alive
#[utoipa::path(get, path = "/health", responses((status = 200, description = "Healthy")))]
async fn health() -> Json<Value> {
    Json(json!({"status": "healthy"}))
}

/// Whether the gateway should be sent traffic
#[utoipa::path(get, path = "/ready",
    responses((status = 200, description = "Ready"), (status = 503, description = "Draining, or the store is down and fails closed")))]
async fn ready(State(app): State<App>) -> impl IntoResponse {
    let store = app.proxy.shared.store.health();
    // With one shard failing, the callers of the others are still served.
    let refuses_all = app.config().peek().settings.on_failure == FailureMode::Closed && store.is_wholly_down();
    let (status, word) = match (app.proxy.lifecycle.is_draining(), refuses_all) {
        (false, false) => (StatusCode::OK, "ready"),
        (true, _) => (StatusCode::SERVICE_UNAVAILABLE, "draining"),
        (_, true) => (StatusCode::SERVICE_UNAVAILABLE, "store_unavailable"),
    };
    let mut body = json!({"status": word});
    if !store.healthy {
        body["failingShards"] = json!(store.shards.iter().filter(|shard| !shard.healthy).collect::<Vec<_>>());
    }
    if let Some(problem) = app.fleet().and_then(|fleet| fleet.register.standing().problem()) {
        body["fleetProblem"] = problem.into();
    }
    (status, Json(body))
}

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics",
    responses((status = 200, description = "Prometheus text; needs no token with `open_metrics`", content_type = "text/plain")))]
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

/// Totals since the start, busiest clients, list hits and health
#[utoipa::path(get, path = "/admin/stats", params(Page),
    responses((status = 200, description = "totals, clients, allowlist, blocklist, store, upstreams, reloads, connections, uptimeSeconds")))]
async fn stats(State(app): State<App>, Input(page): Input<Page>) -> ApiResult {
    app.blocking(move |app| {
        let (records, snapshot) = (app.records(), app.config().snapshot());
        let outcomes = records.totals.outcomes;
        let totals: Value = [("requests", outcomes.iter().sum())]
            .into_iter()
            .chain(Outcome::NAMES.iter().copied().zip(outcomes))
            .collect();
        let [clients, _] = records.recent.leaders(&(0..=u64::MAX));
        Ok(Json(json!({
            "totals": totals,
            "clients": ranking("clientName", clients),
            "configuredKeys": snapshot.clients.keys.len(),
            "allowlist": lists::entries(&snapshot, &records, List::Allow, &page)?,
            "blocklist": lists::entries(&snapshot, &records, List::Block, &page)?,
            "store": app.proxy.shared.store.health(),
            "upstreams": app.proxy.upstreams.health(&snapshot),
            "reloads": app.reload_stats(),
            "connections": app.proxy.gate.open_connections(),
            "uptimeSeconds": app.now().saturating_sub(app.started) / SECOND,
        })))
    })
    .await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Span {
    /// Epoch milliseconds; a minute ago if absent
    from: Option<String>,
    /// Epoch milliseconds; now if absent
    to: Option<String>,
}

/// The last five minutes by the second, and who and what was busiest in a span of them
#[utoipa::path(get, path = "/admin/traffic", params(Span),
    responses((status = 200, description = "now, series, clients with their tightest quota, endpoints, shadow policies, store, upstreams, reloads")))]
async fn traffic(State(app): State<App>, Input(span): Input<Span>) -> ApiResult {
    let (now, snapshot) = (app.now(), app.config().snapshot());
    let time = |text: Option<String>, absent| text.map_or(Ok(absent), |text| values::number(&text, 0..=u64::MAX));
    let during = time(span.from, now.saturating_sub(MINUTE))?..=time(span.to, now)?;
    let gathering = app.blocking(move |app| {
        let (alerts, _) = super::records::latest_alerts(app, 5, |_| true)?;
        let mut recent = app.records().recent.clone();
        let is_whole = app.fleet().is_none_or(|fleet| fleet.traffic.add_others(&mut recent).is_ok());
        let (records, snapshot) = (app.records(), app.config().snapshot());
        let [clients, endpoints] = recent.leaders(&during);
        let shadows =
            snapshot.policies.all().iter().filter(|policy| policy.mode == crate::policy::Mode::Shadow).take(100);
        let counts = |id: &str| records.totals.policies.get(id).copied().unwrap_or_default();
        let shadows = shadows.map(|policy| (policy.id.as_str().into(), counts(&policy.id)));
        let second = |(time, counts): (u64, Counts)| json!([time, counts.allowed, counts.refused, counts.would_refuse]);
        Ok(json!({
            "now": now,
            "series": recent.series().map(second).collect::<Value>(),
            "clients": ranking("clientName", clients),
            "endpoints": ranking("endpoint", endpoints),
            "shadows": ranking("policy", shadows.collect()),
            "alerts": alerts,
            "partial": !is_whole,
            "fleetProblem": app.fleet().and_then(|fleet| fleet.register.standing().problem()),
            "store": app.proxy.shared.store.health(),
            "upstreams": app.proxy.upstreams.health(&snapshot),
            "reloads": app.reload_stats(),
            "connections": app.proxy.gate.open_connections(),
        }))
    });
    let mut body = gathering.await?;
    for client in body["clients"].as_array_mut().into_iter().flatten().take(CLIENTS_WITH_QUOTA) {
        let Ok(standing) = app.pipeline.standing(&snapshot, client["clientName"].as_str().unwrap_or("")).await else {
            break;
        };
        let enforcing = standing.tier_windows.into_iter().chain(standing.counters).filter(|counter| !counter.shadow);
        client["quota"] = json!(
            enforcing.max_by_key(|counter| u128::from(counter.current_count) * 1000 / u128::from(counter.limit.max(1)))
        );
    }
    Ok(Json(body))
}

fn ranking(label: &str, entries: Vec<(CompactString, Counts)>) -> Value {
    let entry = |(name, counts): (CompactString, Counts)| {
        json!({
            label: name,
            "allowed": counts.allowed,
            "refused": counts.refused,
            "wouldRefuse": counts.would_refuse,
        })
    };
    entries.into_iter().map(entry).collect()
}
