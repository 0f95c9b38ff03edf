//! The fleet's gateways.

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};
use utoipa_axum::routes;

use crate::admin::auth::Role;
use crate::admin::route::Route;
use crate::admin::{ApiError, ApiResult, App};
use crate::base::dates;
use crate::fleet::Member;

pub fn routes() -> Vec<Route> {
    vec![Route::needing(Role::Viewer, routes!(gateways))]
}

/// The live gateways, and whether their files differ
#[utoipa::path(get, path = "/admin/fleet",
    responses((status = 200, description = "gateways, drift, partial, and this gateway's name and problem"), (status = 404, description = "There is no [fleet] table")))]
async fn gateways(State(app): State<App>) -> ApiResult {
    app.blocking(|app| {
        let fleet = app.fleet().ok_or_else(|| ApiError::not_found("This gateway has no [fleet] table"))?;
        let own = fleet.roster.own(app.config());
        let found = fleet.roster.members(own.clone()).ok().filter(|_| fleet.register.is_member());
        let (is_partial, members) = (found.is_none(), found.unwrap_or_else(|| vec![own.clone()]));
        let shown = |member: &Member| {
            let mut shown = json!(member);
            shown["lastSeen"] = dates::format(member.last_seen).into();
            shown
        };
        Ok(Json(json!({
            "gateways": members.iter().map(shown).collect::<Value>(),
            "drift": Member::differ(&members),
            "partial": is_partial,
            "name": own.name,
            "problem": own.problem,
        })))
    })
    .await
}
