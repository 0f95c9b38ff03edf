//! Reloads, history and rollback.

use axum::extract::State;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::changed;
use super::counters::Reason;
use crate::admin::auth::{Principal, Role};
use crate::admin::extract::{Input, Name};
use crate::admin::route::Route;
use crate::admin::{ApiError, ApiResult, App};
use crate::base::{dates, values};

pub fn routes() -> Vec<Route> {
    vec![
        Route::needing(Role::Admin, routes!(reload)),
        Route::needing(Role::Admin, routes!(rollback)),
        Route::needing(Role::Viewer, routes!(reload_stats)),
        Route::needing(Role::Viewer, routes!(history)),
        Route::needing(Role::Viewer, routes!(changes)),
    ]
}

/// Load the files now
#[utoipa::path(post, path = "/admin/policies/reload", request_body = Option<Reason>,
    responses((status = 200, description = "version and warnings"), (status = 400, description = "Refused, with the errors")))]
async fn reload(State(app): State<App>, Extension(who): Extension<Principal>, Input(why): Input<Reason>) -> ApiResult {
    app.blocking(move |app| {
        let version = app.config().reload(&who.name)?.current_version;
        app.audit(&who.because(why.reason), "config.reload", &format!("version {version}"));
        Ok(())
    })
    .await?;
    changed(&app)
}

#[derive(Deserialize, ToSchema)]
struct RollbackRequest {
    /// The one before the current version if absent
    version: Option<u64>,
    reason: Option<String>,
}

/// Write an earlier version's files back, or in a fleet its records, as a new version
#[utoipa::path(post, path = "/admin/policies/rollback", request_body = Option<RollbackRequest>,
    responses((status = 200, description = "version and warnings"), (status = 400, description = "That version is not kept, or is no longer valid")))]
async fn rollback(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<RollbackRequest>,
) -> ApiResult {
    app.blocking(move |app| {
        let restored = match app.fleet() {
            Some(fleet) => fleet.keeper.rollback(&who.name, asked.version)?,
            None => app.config().rollback(&who.name, asked.version)?,
        };
        app.audit(&who.because(asked.reason), "config.rollback", &format!("version {restored}"));
        Ok(())
    })
    .await?;
    changed(&app)
}

/// How reloads have gone since the start
#[utoipa::path(get, path = "/admin/policies/stats",
    responses((status = 200, description = "totalReloads, successfulReloads, failedReloads, currentVersion, lastReloadMs, errors and warnings")))]
async fn reload_stats(State(app): State<App>) -> Json<Value> {
    Json(json!(app.reload_stats()))
}

/// The versions that are kept, newest first
#[utoipa::path(get, path = "/admin/policies/history",
    responses((status = 200, description = "history, beside the fields of the reload statistics")))]
async fn history(State(app): State<App>) -> ApiResult {
    app.blocking(|app| {
        let shown = |version: u64, time, by: &str, action: &str| {
            json!({"version": version, "time": dates::format(time), "by": by, "action": action})
        };
        let mut body = json!(app.reload_stats());
        body["history"] = match app.fleet() {
            Some(fleet) => fleet.keeper.versions().iter().rev().map(|one| shown(one.version, one.time, &one.by, &one.action)).collect(),
            None => {
                let versions = app.config().history().map(|history| history.versions()).unwrap_or_default();
                versions.iter().rev().map(|one| shown(one.version, one.time, &one.by, &one.action)).collect()
            }
        };
        Ok(Json(body))
    })
    .await
}

/// What a version changed, with secrets left out
#[utoipa::path(get, path = "/admin/policies/history/{version}", params(("version" = u64, Path)),
    responses((status = 200, description = "changes: a unified diff for each file")))]
async fn changes(State(app): State<App>, Name(version): Name) -> ApiResult {
    let version = values::number(&version, 0..=u64::MAX)?;
    app.blocking(move |app| {
        let changes = match (app.fleet(), app.config().history()) {
            (Some(fleet), _) => {
                let kept = fleet.keeper.versions().into_iter().find(|kept| kept.version == version);
                kept.ok_or_else(|| ApiError::not_found(format!("version {version} is not kept")))?.diffs()
            }
            (None, Some(history)) => history.changes(version).map_err(ApiError::not_found)?,
            (None, None) => return Err(ApiError::not_found("No history is kept")),
        };
        Ok(Json(json!({
            "version": version,
            "changes": changes.into_iter().map(|(file, diff)| json!({"file": file, "diff": diff})).collect::<Value>(),
        })))
    })
    .await
}
