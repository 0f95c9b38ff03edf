//! The audit trail and alerts.

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Page;
use crate::admin::auth::Role;
use crate::admin::extract::Input;
use crate::admin::route::Route;
use crate::admin::{Admin, ApiResult, App, Reply};
use crate::observe::{Alert, AuditEntry};

pub fn routes() -> Vec<Route> {
    vec![Route::needing(Role::Viewer, routes!(audit)), Route::needing(Role::Viewer, routes!(alerts))]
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
    app.blocking(move |app| {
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
    app.blocking(move |app| {
        let (alerts, is_whole) = latest_alerts(app, page.limit()?, |alert| page.wants(&[&alert.text]))?;
        Ok(Json(Alerts { alerts, partial: !is_whole }))
    })
    .await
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
