//! The audit trail and alerts.

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{DONE, Done, Page};
use crate::admin::auth::{Principal, Role};
use crate::admin::extract::Input;
use crate::admin::route::Route;
use crate::admin::{Admin, ApiError, ApiResult, App, Reply, Weight};
use crate::observe::{Alert, AuditEntry, webhook};

pub fn routes() -> Vec<Route> {
    vec![
        Route::needing(Role::Viewer, routes!(audit)),
        Route::needing(Role::Viewer, routes!(alerts)),
        Route::needing(Role::Admin, routes!(test_alert)),
    ]
}

#[derive(Serialize, ToSchema)]
struct AuditTrail {
    entries: Vec<AuditEntry>,
    /// Whether those of a fleet's other gateways are missing
    partial: bool,
}

#[derive(Serialize, ToSchema)]
struct Alerts {
    alerts: Vec<Alert>,
    /// Whether those of a fleet's other gateways are missing
    partial: bool,
}

/// The audit trail, newest first
#[utoipa::path(get, path = "/admin/audit", params(Page),
    responses((status = 200, body = AuditTrail, description = "The entries")))]
async fn audit(State(app): State<App>, Input(page): Input<Page>) -> Reply<AuditTrail> {
    app.long_read(Weight::Search, move |app| {
        let wanted = |entry: &AuditEntry| page.wants(&[&entry.admin, &entry.action, &entry.target, &entry.reason]);
        let (entries, is_whole) = match app.fleet() {
            Some(fleet) => fleet.figures.latest(page.limit()?, |entry: &AuditEntry| entry.time, wanted)?,
            None => (app.proxy.observer.audit.latest(page.limit()?, wanted)?, true),
        };
        Ok(Json(AuditTrail { entries, partial: !is_whole }))
    })
    .await
}

/// Alerts, newest first
#[utoipa::path(get, path = "/admin/alerts", params(Page),
    responses((status = 200, body = Alerts, description = "The alerts")))]
async fn alerts(State(app): State<App>, Input(page): Input<Page>) -> Reply<Alerts> {
    app.long_read(Weight::Search, move |app| {
        let (alerts, is_whole) = latest_alerts(app, page.limit()?, |alert| page.wants(&[&alert.text]))?;
        Ok(Json(Alerts { alerts, partial: !is_whole }))
    })
    .await
}

/// Send a test alert to the webhook
#[utoipa::path(post, path = "/admin/alerts/test", responses((status = 200, body = Done, description = "The webhook took it")))]
async fn test_alert(State(app): State<App>, Extension(who): Extension<Principal>) -> Reply<Done> {
    let target = app.config().peek().settings.alerts.webhook.clone();
    let target =
        target.ok_or_else(|| ApiError::new(StatusCode::CONFLICT, "There is no webhook; set alerts.webhook"))?;
    webhook::send_test(&target, &who.name, app.now()).await.map_err(|error| {
        ApiError::new(StatusCode::BAD_GATEWAY, format!("The webhook did not take the alert: {error:#}"))
    })?;
    Ok(DONE)
}

/// Also says whether they are all of the fleet's.
pub(super) fn latest_alerts(
    app: &Admin,
    most: usize,
    wanted: impl Fn(&Alert) -> bool,
) -> ApiResult<(Vec<Alert>, bool)> {
    match app.fleet() {
        Some(fleet) => Ok(fleet.figures.latest(most, |alert: &Alert| alert.time, wanted)?),
        None => {
            Ok((app.records().alerts.newest_first().filter(|alert| wanted(alert)).take(most).cloned().collect(), true))
        }
    }
}
