//! A client's counters, the tiers behind them, and `explain`.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::admin::auth::{Principal, Role};
use crate::admin::extract::{Input, Name};
use crate::admin::route::Route;
use crate::admin::{ApiError, App, Reply};
use crate::base::clip;
use crate::base::invalid::{Fault, quoted, suggest};
use crate::base::{dates, values};
use crate::config::Snapshot;
use crate::config::read::{TIER_WINDOWS, json::text_of};
use crate::identity::networks;
use crate::limit::MAX_LIMIT;
use crate::pipeline::explain::{CounterView, Explanation, Question, client_named};
use crate::policy::Part;

pub fn routes() -> Vec<Route> {
    vec![
        Route::needing(Role::Viewer, routes!(standing)),
        Route::needing(Role::Operator, routes!(reset)),
        Route::needing(Role::Viewer, routes!(get_tier)),
        Route::needing(Role::Admin, routes!(put_tier)),
        Route::needing(Role::Viewer, routes!(explain)),
    ]
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Standing {
    client_name: String,
    is_address: bool,
    tier: Option<String>,
    /// The tier's counters, by the name of their window
    #[serde(serialize_with = "by_window")]
    #[schema(value_type = BTreeMap<String, CounterView>)]
    windows: Vec<CounterView>,
    /// Those of other policies that are in use
    counters: Vec<CounterView>,
    addresses: Vec<Sighting>,
}

fn by_window<S: serde::Serializer>(counters: &[CounterView], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(counters.iter().map(|counter| (&counter.window, counter)))
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Sighting {
    ip: String,
    first_seen: String,
    last_seen: String,
    seen_count: u64,
}

/// Where a client, an address or another counted value stands
#[utoipa::path(get, path = "/admin/rate-limits/{client}", params(("client" = String, Path)),
    responses((status = 200, body = Standing, description = "Its counters, and where it was seen")))]
async fn standing(State(app): State<App>, Name(name): Name) -> Reply<Standing> {
    let snapshot = app.config().snapshot();
    let standing = app.pipeline.standing(&snapshot, &name).await?;
    if standing.client.is_none() && !standing.is_address && standing.counters.is_empty() {
        return Err(ApiError::not_found(format!("There is no client or counter called {}", quoted(&name))));
    }
    app.blocking(move |app| {
        let addresses = app.records().learned.of(&name).into_iter().take(100).map(|(address, seen)| Sighting {
            ip: address.to_string(),
            first_seen: dates::format(seen.first),
            last_seen: dates::format(seen.last),
            seen_count: seen.count,
        });
        Ok(Json(Standing {
            is_address: standing.is_address && standing.client.is_none(),
            tier: snapshot.tiers.name(standing.client.and_then(|client| client.tier)).map(str::to_owned),
            windows: standing.tier_windows,
            counters: standing.counters,
            addresses: addresses.collect(),
            client_name: name,
        }))
    })
    .await
}

#[derive(Deserialize, ToSchema)]
pub struct Reason {
    /// For the audit trail
    pub reason: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Reset {
    success: bool,
    client_name: String,
    counters_reset: u64,
}

/// Clear every counter of a client, an address or another counted value
#[utoipa::path(post, path = "/admin/rate-limits/{client}/reset", params(("client" = String, Path)),
    request_body = Option<Reason>, responses((status = 200, body = Reset, description = "Cleared")))]
async fn reset(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Name(name): Name,
    Input(why): Input<Reason>,
) -> Reply<Reset> {
    let removed = app.pipeline.counters.reset(crate::pipeline::reset::named(&app.config().snapshot(), &name)).await?;
    app.blocking(move |app| {
        let target = without_secret(&app.config().snapshot(), &name);
        app.audit(&who.because(why.reason), "counters.reset", &target);
        Ok(Json(Reset { success: true, client_name: name, counters_reset: removed as u64 }))
    })
    .await
}

/// The value may be a cookie or a key that a policy counts by, and those must not reach the audit trail.
fn without_secret(snapshot: &Snapshot, value: &str) -> String {
    let may_hold_secret =
        |part: &Part| matches!(part, Part::Header(_) | Part::Cookie(_) | Part::Query(_) | Part::Body(_));
    let is_public = client_named(snapshot, value).is_some()
        || networks::parse(value).is_ok()
        || value.contains('@')
        || (value.len() < 16 && !snapshot.policies.all().flat_map(|policy| &policy.per).any(may_hold_secret));
    if is_public { value.to_owned() } else { format!("{}…", clip(value, (value.len() / 4).min(4))) }
}

/// A window with no limit is absent.
#[derive(Serialize, ToSchema)]
struct TierLimits {
    tier: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    second: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    minute: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hour: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    day: Option<u64>,
}

/// A tier's limits
#[utoipa::path(get, path = "/admin/rate-limits/tier/{tier}", params(("tier" = String, Path)),
    responses((status = 200, body = TierLimits, description = "The tier")))]
async fn get_tier(State(app): State<App>, Name(name): Name) -> Reply<TierLimits> {
    let snapshot = app.config().snapshot();
    let tier = &snapshot.tiers.0[usize::from(snapshot.tiers.find(&name).map_err(ApiError::not_found)?)];
    let limit = |window| tier.rates.iter().find(|rate| rate.window.to_string() == window).map(|rate| rate.limit);
    let [second, minute, hour, day] = TIER_WINDOWS.map(|(window, _)| limit(window));
    Ok(Json(TierLimits { tier: tier.name.clone(), second, minute, hour, day }))
}

/// Change a tier's limits
///
/// Send any of `second`, `minute`, `hour` and `day`. `null` removes that window.
#[utoipa::path(put, path = "/admin/rate-limits/tier/{tier}", params(("tier" = String, Path)),
    request_body = BTreeMap<String, Option<u64>>, responses((status = 200, body = TierLimits, description = "The tier as it now is")))]
async fn put_tier(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Name(name): Name,
    Input(mut body): Input<Map<String, Value>>,
) -> Reply<TierLimits> {
    let who = who.because(body.remove("reason").as_ref().map(text_of).transpose()?);
    body.remove("tier");
    let mut limits = Vec::new();
    for (key, value) in &body {
        let names = TIER_WINDOWS.map(|(window, _)| window);
        let unknown = || Fault::UnknownField.because(format!("{} is not a window", quoted(key)), suggest(key, names));
        let window = names.into_iter().find(|window| window == key).ok_or_else(unknown)?;
        let limit = (!value.is_null()).then(|| values::number(&text_of(value)?, 0..=MAX_LIMIT)).transpose()?;
        limits.push((window, limit.map(|limit| limit as i64)));
    }
    let (tier, target) = (name.clone(), format!("{name} {}", Value::Object(body)));
    app.edit(who, ("tier.set", target), move |draft| draft.set_tier(&tier, &limits)).await?;
    get_tier(State(app), Name(name)).await
}

#[derive(Deserialize, ToSchema)]
struct ExplainRequest {
    /// GET if absent
    method: Option<String>,
    path: String,
    /// The peer's address; 127.0.0.1 if absent
    ip: Option<String>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    body: Option<String>,
    /// Take the caller to be this client, in place of a key or token
    client: Option<String>,
}

/// Run a described request through the pipeline without charging it
#[utoipa::path(post, path = "/admin/explain", request_body = ExplainRequest,
    responses((status = 200, body = Explanation, description = "The decision, and how each policy fared")))]
async fn explain(State(app): State<App>, Input(asked): Input<ExplainRequest>) -> Reply<Explanation> {
    let ExplainRequest { method, path, ip, headers, body, client } = asked;
    let question = Question {
        method: method.unwrap_or_else(|| "GET".to_owned()),
        path,
        ip,
        headers: headers.into_iter().collect(),
        body,
        client,
    };
    Ok(Json(app.pipeline.explain(&app.config().snapshot(), &question, true).await?))
}
