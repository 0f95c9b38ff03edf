//! The last minutes of traffic, which the dashboard's first page shows.

use axum::Json;
use axum::extract::State;
use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::status::Condition;
use crate::admin::auth::Role;
use crate::admin::extract::Input;
use crate::admin::route::Route;
use crate::admin::{App, Reply};
use crate::base::clock::MINUTE;
use crate::base::values;
use crate::observe::{Alert, Counts};
use crate::pipeline::explain::CounterView;
use crate::policy::{Mode, Policy};

/// The busiest this many clients get their quota looked up.
const CLIENTS_WITH_QUOTA: usize = 10;

pub fn routes() -> Vec<Route> {
    vec![Route::needing(Role::Viewer, routes!(traffic))]
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Span {
    /// Epoch milliseconds; a minute ago if absent
    from: Option<String>,
    /// Epoch milliseconds; now if absent
    to: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Traffic {
    now: u64,
    /// For each second its time, and the requests allowed, refused, and that shadow policies would refuse
    series: Vec<[u64; 4]>,
    clients: Vec<ClientRank>,
    endpoints: Vec<EndpointRank>,
    shadows: Vec<ShadowRank>,
    alerts: Vec<Alert>,
    /// Whether a fleet's other gateways are missing from the figures
    partial: bool,
    fleet_problem: Option<&'static str>,
    #[serde(flatten)]
    condition: Condition,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct ClientRank {
    client_name: String,
    #[serde(flatten)]
    counts: Counts,
    /// Its tightest counter, for the first ten
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<CounterView>)]
    quota: Option<Option<CounterView>>,
}

impl From<(CompactString, Counts)> for ClientRank {
    fn from((name, counts): (CompactString, Counts)) -> Self {
        Self { client_name: name.into(), counts, quota: None }
    }
}

#[derive(Serialize, ToSchema)]
struct EndpointRank {
    endpoint: String,
    #[serde(flatten)]
    counts: Counts,
}

#[derive(Serialize, ToSchema)]
struct ShadowRank {
    policy: String,
    #[serde(flatten)]
    counts: Counts,
}

/// The last five minutes by the second, and who and what was busiest in a span of them
#[utoipa::path(get, path = "/admin/traffic", params(Span),
    responses((status = 200, body = Traffic, description = "The figures")))]
async fn traffic(State(app): State<App>, Input(span): Input<Span>) -> Reply<Traffic> {
    let (now, snapshot) = (app.now(), app.config().snapshot());
    let time = |text: Option<String>, absent| text.map_or(Ok(absent), |text| values::number(&text, 0..=u64::MAX));
    let during = time(span.from, now.saturating_sub(MINUTE))?..=time(span.to, now)?;
    let gathering = app.blocking(move |app| {
        let (alerts, _) = super::records::latest_alerts(app, 5, |_| true)?;
        let mut recent = app.records().recent.clone();
        let is_whole = app.fleet().is_none_or(|fleet| fleet.traffic.add_others(&mut recent).is_ok());
        let (records, snapshot) = (app.records(), app.config().snapshot());
        let [clients, endpoints] = recent.leaders(&during);
        let shadows = snapshot.policies.all().filter(|policy| policy.mode == Mode::Shadow).take(100);
        let shadow =
            |policy: &Policy| ShadowRank { policy: policy.id.clone(), counts: records.totals.of_policy(&policy.id) };
        let endpoint = |(name, counts): (CompactString, Counts)| EndpointRank { endpoint: name.into(), counts };
        let second = |(time, counts): (u64, Counts)| [time, counts.allowed, counts.refused, counts.would_refuse];
        Ok(Traffic {
            now,
            series: recent.series().map(second).collect(),
            clients: clients.into_iter().map(ClientRank::from).collect(),
            endpoints: endpoints.into_iter().map(endpoint).collect(),
            shadows: shadows.map(shadow).collect(),
            alerts,
            partial: !is_whole,
            fleet_problem: app.fleet().and_then(|fleet| fleet.register.standing().problem()),
            condition: Condition::of(app),
        })
    });
    let mut traffic = gathering.await?;
    let fullness = |counter: &CounterView| u128::from(counter.current_count) * 1000 / u128::from(counter.limit.max(1));
    for client in traffic.clients.iter_mut().take(CLIENTS_WITH_QUOTA) {
        let Ok(standing) = app.pipeline.standing(&snapshot, &client.client_name).await else { break };
        let enforcing = standing.tier_windows.into_iter().chain(standing.counters).filter(|counter| !counter.shadow);
        client.quota = Some(enforcing.max_by_key(fullness));
    }
    Ok(Json(traffic))
}
