//! Reloads, history and rollback.

use axum::extract::State;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::counters::Reason;
use super::{Changed, changed};
use crate::admin::auth::{Principal, Role};
use crate::admin::error::ErrorBody;
use crate::admin::extract::{Input, Name};
use crate::admin::route::Route;
use crate::admin::{ApiError, App, Reply};
use crate::base::{dates, values};
use crate::config::change::ReloadStats;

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
    responses((status = 200, body = Changed, description = "In force"), (status = 400, body = ErrorBody, description = "Refused, with the errors")))]
async fn reload(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(why): Input<Reason>,
) -> Reply<Changed> {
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
    responses((status = 200, body = Changed, description = "In force"), (status = 400, body = ErrorBody, description = "That version is not kept, or is no longer valid")))]
async fn rollback(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<RollbackRequest>,
) -> Reply<Changed> {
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
    responses((status = 200, body = ReloadStats, description = "The counts, and the problems of the last load")))]
async fn reload_stats(State(app): State<App>) -> Json<ReloadStats> {
    Json(app.reload_stats())
}

#[derive(Serialize, ToSchema)]
struct History {
    #[serde(flatten)]
    stats: ReloadStats,
    history: Vec<VersionView>,
}

#[derive(Serialize, ToSchema)]
struct VersionView {
    version: u64,
    time: String,
    by: String,
    action: String,
}

/// The versions that are kept, newest first
#[utoipa::path(get, path = "/admin/policies/history",
    responses((status = 200, body = History, description = "The versions, beside the reload statistics")))]
async fn history(State(app): State<App>) -> Reply<History> {
    app.blocking(|app| {
        let shown = |version, time, by, action| VersionView { version, time: dates::format(time), by, action };
        let history = match app.fleet() {
            Some(fleet) => {
                let versions = fleet.keeper.versions();
                versions.into_iter().rev().map(|one| shown(one.version, one.time, one.by, one.action)).collect()
            }
            None => {
                let versions = app.config().history().map(|history| history.versions()).unwrap_or_default();
                versions.into_iter().rev().map(|one| shown(one.version, one.time, one.by, one.action)).collect()
            }
        };
        Ok(Json(History { stats: app.reload_stats(), history }))
    })
    .await
}

#[derive(Serialize, ToSchema)]
struct Changes {
    version: u64,
    changes: Vec<FileDiff>,
}

#[derive(Serialize, ToSchema)]
struct FileDiff {
    file: String,
    /// A unified diff
    diff: String,
}

/// What a version changed, with secrets left out
#[utoipa::path(get, path = "/admin/policies/history/{version}", params(("version" = u64, Path)),
    responses((status = 200, body = Changes, description = "A diff for each file")))]
async fn changes(State(app): State<App>, Name(version): Name) -> Reply<Changes> {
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
        Ok(Json(Changes {
            version,
            changes: changes.into_iter().map(|(file, diff)| FileDiff { file, diff }).collect(),
        }))
    })
    .await
}
