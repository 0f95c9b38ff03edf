//! Why a caller was refused, and whom a shadow policy would have refused.

use std::cmp::Reverse;
use std::net::IpAddr;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::admin::auth::Role;
use crate::admin::extract::Name;
use crate::admin::route::Route;
use crate::admin::{ApiError, App, Reply};
use crate::base::invalid::quoted;
use crate::base::{Map, dates};
use crate::identity::{address, networks};
use crate::observe::{Counts, Refusal};
use crate::policy::{Mode, describe_rule};

const MOST_LISTED: usize = 100;

pub fn routes() -> Vec<Route> {
    vec![Route::needing(Role::Viewer, routes!(refusals)), Route::needing(Role::Viewer, routes!(shadow))]
}

#[derive(Serialize, ToSchema)]
struct Refusals {
    /// Newest first
    refusals: Vec<RefusalView>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct RefusalView {
    status: u16,
    code: &'static str,
    reason: String,
    policy: Option<String>,
    /// Such as `100/minute`
    limit: Option<String>,
    endpoint: String,
    count: u64,
    first_at: String,
    last_at: String,
}

impl From<Refusal> for RefusalView {
    fn from(Refusal { ground, endpoint, count, first, last }: Refusal) -> Self {
        let (policy, limit) = ground.limit.map(|(policy, rule)| (policy.into(), describe_rule(&rule))).unzip();
        Self {
            status: ground.status,
            code: ground.code,
            reason: ground.reason,
            policy,
            limit,
            endpoint: endpoint.into(),
            count,
            first_at: dates::format(first),
            last_at: dates::format(last),
        }
    }
}

/// What this gateway has refused a client or an address in the last hour, and why
#[utoipa::path(get, path = "/admin/refusals/{client}", params(("client" = String, Path)),
    responses((status = 200, body = Refusals, description = "The latest ten grounds")))]
async fn refusals(State(app): State<App>, Name(name): Name) -> Reply<Refusals> {
    app.blocking(move |app| {
        let (prefix, records) = (app.config().peek().settings.address.ipv6_prefix, app.records());
        let mut found = records.refusals.of(&name).to_vec();
        // Strangers are counted by the prefix of their IPv6 address.
        let counted =
            name.parse().ok().map(|address: IpAddr| networks::format(address::counted(address.to_canonical(), prefix)));
        found.extend(
            counted.filter(|counted| *counted != name).iter().flat_map(|counted| records.refusals.of(counted)).cloned(),
        );
        found.sort_by_key(|refusal| Reverse(refusal.last));
        Ok(Json(Refusals { refusals: found.into_iter().map(RefusalView::from).collect() }))
    })
    .await
}

#[derive(Serialize, ToSchema)]
struct Shadow {
    policy: String,
    /// Its limits
    summary: String,
    /// Since this gateway started
    counts: Counts,
    /// The hundred that it would have refused most, of those that it would have refused in the last day
    clients: Vec<Sufferer>,
    endpoints: Vec<Sufferer>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Sufferer {
    name: String,
    would_refuse: u64,
    last_at: String,
}

/// Which clients and endpoints a shadow policy would have refused on this gateway
#[utoipa::path(get, path = "/admin/shadow/{policy}", params(("policy" = String, Path)),
    responses((status = 200, body = Shadow, description = "The figures")))]
async fn shadow(State(app): State<App>, Name(id): Name) -> Reply<Shadow> {
    app.blocking(move |app| {
        let snapshot = app.config().snapshot();
        let policy = snapshot.policies.all().find(|policy| policy.mode == Mode::Shadow && policy.id == id);
        let policy = policy.ok_or_else(|| ApiError::not_found(format!("There is no shadow policy {}", quoted(&id))))?;
        let records = app.records();
        let hits = || records.refusals.shadow_hits(&id);
        Ok(Json(Shadow {
            policy: policy.id.clone(),
            summary: policy.describe_limits(),
            counts: records.totals.of_policy(&id),
            clients: worst_off(hits().map(|(hit, seen)| (hit.client.as_str(), seen))),
            endpoints: worst_off(hits().map(|(hit, seen)| (hit.endpoint.as_str(), seen))),
        }))
    })
    .await
}

fn worst_off<'n>(hits: impl Iterator<Item = (&'n str, (u64, u64))>) -> Vec<Sufferer> {
    let mut sums: Map<&str, (u64, u64)> = Map::default();
    for (name, (count, time)) in hits {
        let (total, last) = sums.entry(name).or_default();
        (*total, *last) = (*total + count, time.max(*last));
    }
    let mut sums: Vec<_> = sums.into_iter().collect();
    sums.sort_unstable_by_key(|(name, (total, _))| (Reverse(*total), *name));
    let shown = |(name, (total, last)): (&str, _)| Sufferer {
        name: name.to_owned(),
        would_refuse: total,
        last_at: dates::format(last),
    };
    sums.into_iter().take(MOST_LISTED).map(shown).collect()
}
