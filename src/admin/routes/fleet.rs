//! The fleet's gateways.

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::admin::auth::Role;
use crate::admin::route::Route;
use crate::admin::{ApiError, App, Reply};
use crate::base::dates;
use crate::fleet::Member;

pub fn routes() -> Vec<Route> {
    vec![Route::needing(Role::Viewer, routes!(gateways))]
}

#[derive(Serialize, ToSchema)]
struct Roster {
    gateways: Vec<MemberView>,
    /// Whether their files differ
    drift: bool,
    /// Whether the others cannot be seen
    partial: bool,
    /// Of the gateway that answers
    name: String,
    problem: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct MemberView {
    name: String,
    version: String,
    files_digest: String,
    wording_digest: String,
    last_seen: String,
    records_version: u64,
    /// Why it is not running on its files and the latest records, if it is not
    problem: Option<String>,
}

impl From<Member> for MemberView {
    fn from(member: Member) -> Self {
        let Member { name, version, files_digest, wording_digest, last_seen, records_version, problem } = member;
        let last_seen = dates::format(last_seen);
        Self { name, version, files_digest, wording_digest, last_seen, records_version, problem }
    }
}

/// The live gateways, and whether their files differ
///
/// Without a `[fleet]` table this is 404.
#[utoipa::path(get, path = "/admin/fleet",
    responses((status = 200, body = Roster, description = "The fleet")))]
async fn gateways(State(app): State<App>) -> Reply<Roster> {
    app.blocking(|app| {
        let fleet = app.fleet().ok_or_else(|| ApiError::not_found("This gateway has no [fleet] table"))?;
        let own = fleet.roster.own(app.config());
        let found = fleet.roster.members(own.clone()).ok().filter(|_| fleet.register.is_member());
        let (is_partial, members) = (found.is_none(), found.unwrap_or_else(|| vec![own.clone()]));
        Ok(Json(Roster {
            drift: Member::differ(&members),
            gateways: members.into_iter().map(MemberView::from).collect(),
            partial: is_partial,
            name: own.name,
            problem: own.problem,
        }))
    })
    .await
}
