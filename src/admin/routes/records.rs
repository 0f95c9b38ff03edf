//! Usage, the audit trail and alerts.

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::Page;
use crate::admin::auth::Role;
use crate::admin::extract::Input;
use crate::admin::route::Route;
use crate::admin::{Admin, ApiError, ApiResult, App};
use crate::base::clock::DAY;
use crate::base::invalid::Parsed;
use crate::base::{dates, spreadsheet, values};
use crate::observe::{Alert, AuditEntry, UsageQuery, UsageRow};
use crate::policy::Pattern;
use crate::store::Unavailable;

const MAX_USAGE_ROWS: usize = 100_000;

pub fn routes() -> Vec<Route> {
    vec![
        Route::needing(Role::Viewer, routes!(usage)),
        Route::needing(Role::Viewer, routes!(audit)),
        Route::needing(Role::Viewer, routes!(alerts)),
    ]
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct UsageParameters {
    client: Option<String>,
    /// A path, or a pattern such as `/api/*`
    endpoint: Option<String>,
    /// A date, a time, or epoch seconds or milliseconds
    from: Option<String>,
    to: Option<String>,
    /// `json` or `csv`; `Accept: text/csv` also gives CSV
    format: Option<String>,
    /// Adds a column of units to the CSV
    units: Option<bool>,
}

/// Allowed and refused requests by hour, client and endpoint
#[utoipa::path(get, path = "/admin/usage", params(UsageParameters),
    responses((status = 200, description = "usage, totals and truncated; or the rows as CSV")))]
async fn usage(
    State(app): State<App>,
    headers: HeaderMap,
    Input(asked): Input<UsageParameters>,
) -> ApiResult<Response> {
    let accepts_csv = headers.get(header::ACCEPT).is_some_and(|accept| accept.as_bytes().starts_with(b"text/csv"));
    let as_csv =
        asked.format.map_or(Ok(accepts_csv), |format| values::choice(&format, &[("json", false), ("csv", true)]))?;
    let query = UsageQuery {
        client: asked.client,
        endpoint: asked
            .endpoint
            .map(|text| Pattern::parse(&text, app.config().peek().settings.case_sensitive))
            .transpose()?,
        from: asked.from.as_deref().map_or(Ok(0), moment)?,
        to: asked.to.as_deref().map_or(Ok(u64::MAX), end)?,
    };
    app.blocking(move |app| {
        let (mut rows, mut matched, mut allowed, mut refused) = (Vec::new(), 0, 0, 0);
        let mut units = 0u64;
        let visit = |hour, row: UsageRow| {
            (matched, allowed, refused) = (matched + 1, allowed + row.allowed, refused + row.refused);
            units = units.saturating_add(row.units);
            rows.extend((matched <= MAX_USAGE_ROWS).then(|| (dates::format(hour), row)));
        };
        let is_whole = match (app.records(), app.fleet()) {
            (records, None) => records.usage.each(&query, visit).map(|()| true)?,
            (records, Some(fleet)) => {
                drop(records);
                fleet.figures.usage(&query, visit)?
            }
        };
        if !as_csv {
            let rows = rows.into_iter().map(|(time, row)| {
                with_units(
                    json!({
                        "time": time,
                        "client": row.client,
                        "endpoint": row.endpoint,
                        "allowed": row.allowed,
                        "refused": row.refused,
                    }),
                    row.units,
                )
            });
            let totals = with_units(json!({"allowed": allowed, "refused": refused}), units);
            return Ok(Json(json!({
                "usage": rows.collect::<Value>(),
                "totals": totals,
                "truncated": matched > MAX_USAGE_ROWS,
                "partial": !is_whole,
            }))
            .into_response());
        }
        // A CSV file has no place to say that rows are missing.
        if !is_whole {
            return Err(Unavailable.into());
        }
        if matched > MAX_USAGE_ROWS {
            return Err(ApiError::bad_request(format!(
                "{matched} rows match, over the limit of {MAX_USAGE_ROWS}; narrow from and to"
            )));
        }
        let cells = rows.into_iter().map(|(time, UsageRow { client, endpoint, allowed, refused, units, .. })| {
            [time, client.into(), endpoint.into(), allowed.to_string(), refused.to_string(), units.to_string()]
        });
        // A program may rely on the five columns, so the sixth comes only on request.
        let file = if asked.units == Some(true) {
            spreadsheet::write(["time", "client", "endpoint", "allowed", "refused", "units"], cells)
        } else {
            spreadsheet::write(["time", "client", "endpoint", "allowed", "refused"], cells.map(|[five @ .., _]| five))
        };
        Ok(([(header::CONTENT_TYPE, "text/csv; charset=utf-8")], file).into_response())
    })
    .await
}

fn with_units(mut counts: Value, units: u64) -> Value {
    if units > 0 {
        counts["units"] = units.into();
    }
    counts
}

/// A date with no time includes its whole day.
fn end(text: &str) -> Parsed<u64> {
    let is_day = !text.contains(':') && text.parse::<u64>().is_err();
    moment(text).map(|start| if is_day { start + DAY } else { start })
}

fn moment(text: &str) -> Parsed<u64> {
    match text.parse::<u64>() {
        Ok(millis @ 100_000_000_000..) => Ok(millis),
        Ok(seconds @ (0 | 100_000_000..)) => Ok(seconds * 1000),
        // An unescaped + in a query arrives as a space.
        _ => dates::parse(text).or_else(|invalid| dates::parse(&text.replace(' ', "+")).map_err(|_| invalid)),
    }
}

/// The audit trail, newest first
#[utoipa::path(get, path = "/admin/audit", params(Page),
    responses((status = 200, description = "entries, each with time, admin, action, target and reason")))]
async fn audit(State(app): State<App>, Input(page): Input<Page>) -> ApiResult {
    app.blocking(move |app| {
        let wanted = |entry: &AuditEntry| page.wants(&[&entry.admin, &entry.action, &entry.target, &entry.reason]);
        let (entries, is_whole) = match app.fleet() {
            Some(fleet) => fleet.figures.latest(page.limit()?, |entry: &AuditEntry| entry.time, wanted)?,
            None => (app.proxy.observer.audit.latest(page.limit()?, wanted)?, true),
        };
        Ok(Json(json!({"entries": entries, "partial": !is_whole})))
    })
    .await
}

/// Alerts, newest first
#[utoipa::path(get, path = "/admin/alerts", params(Page),
    responses((status = 200, description = "alerts, each with time, type, sign, client, policy and text")))]
async fn alerts(State(app): State<App>, Input(page): Input<Page>) -> ApiResult {
    app.blocking(move |app| {
        let (alerts, is_whole) = latest_alerts(app, page.limit()?, |alert| page.wants(&[&alert.text]))?;
        Ok(Json(json!({"alerts": alerts, "partial": !is_whole})))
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
