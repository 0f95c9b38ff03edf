//! Usage, by the hour or added up for each client.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use crate::admin::auth::Role;
use crate::admin::extract::Input;
use crate::admin::route::Route;
use crate::admin::{Admin, ApiError, ApiResult, App, Weight};
use crate::base::clock::DAY;
use crate::base::invalid::Parsed;
use crate::base::{Map, dates, spreadsheet, values};
use crate::observe::{OTHER, UsageQuery, UsageRow};
use crate::policy::Pattern;
use crate::store::Unavailable;

const MAX_ROWS: usize = 100_000;

pub fn routes() -> Vec<Route> {
    vec![Route::needing(Role::Viewer, routes!(usage)), Route::needing(Role::Viewer, routes!(usage_by_client))]
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct UsageParameters {
    #[serde(alias = "clientName", alias = "client_name")]
    client: Option<String>,
    /// A path, or a pattern such as `/api/*`
    endpoint: Option<String>,
    /// A date, a time, or epoch seconds or milliseconds
    from: Option<String>,
    to: Option<String>,
    /// `json` or `csv`; `Accept: text/csv` also gives CSV
    format: Option<String>,
    /// `true` adds a column of units to the CSV of hours
    units: Option<String>,
}

impl UsageParameters {
    fn wants_csv(&self, headers: &HeaderMap) -> Parsed<bool> {
        let accepts_csv = headers.get(header::ACCEPT).is_some_and(|accept| accept.as_bytes().starts_with(b"text/csv"));
        self.format.as_ref().map_or(Ok(accepts_csv), |text| values::choice(text, &[("json", false), ("csv", true)]))
    }

    fn query(self, app: &Admin) -> Parsed<UsageQuery> {
        let case_sensitive = app.config().peek().settings.case_sensitive;
        Ok(UsageQuery {
            client: self.client,
            endpoint: self.endpoint.map(|text| Pattern::parse(&text, case_sensitive)).transpose()?,
            from: self.from.as_deref().map_or(Ok(0), moment)?,
            to: self.to.as_deref().map_or(Ok(u64::MAX), end)?,
        })
    }
}

#[derive(Clone, Copy, Default, Serialize, ToSchema)]
struct Amounts {
    allowed: u64,
    refused: u64,
    /// Absent unless policies with a `cost` charged any
    #[serde(default, skip_serializing_if = "crate::observe::is_zero")]
    units: u64,
}

impl Amounts {
    fn add(&mut self, row: &UsageRow) {
        self.allowed = self.allowed.saturating_add(row.allowed);
        self.refused = self.refused.saturating_add(row.refused);
        self.units = self.units.saturating_add(row.units);
    }
}

#[derive(Serialize, ToSchema)]
struct Usage {
    usage: Vec<HourOfUse>,
    totals: Amounts,
    /// Whether there are more than 100,000 rows, of which the totals still hold all
    truncated: bool,
    /// Whether a fleet's other gateways are missing from the figures
    partial: bool,
}

#[derive(Serialize, ToSchema)]
struct HourOfUse {
    time: String,
    client: String,
    endpoint: String,
    #[serde(flatten)]
    amounts: Amounts,
}

/// Allowed and refused requests by hour, client and endpoint
#[utoipa::path(get, path = "/admin/usage", params(UsageParameters),
    responses((status = 200, description = "The rows", content((Usage = "application/json"), (String = "text/csv")))))]
async fn usage(
    State(app): State<App>,
    headers: HeaderMap,
    Input(asked): Input<UsageParameters>,
) -> ApiResult<Response> {
    let with_units = asked.units.as_deref().map_or(Ok(false), values::boolean)?;
    let (as_csv, query) = (asked.wants_csv(&headers)?, asked.query(&app)?);
    app.long_read(Weight::Search, move |app| {
        let (mut rows, mut matched, mut totals) = (Vec::new(), 0, Amounts::default());
        let is_whole = each_row(app, &query, |hour, row| {
            matched += 1;
            totals.add(&row);
            rows.extend((matched <= MAX_ROWS).then(|| HourOfUse {
                time: dates::format(hour),
                client: row.client.into(),
                endpoint: row.endpoint.into(),
                amounts: Amounts { allowed: row.allowed, refused: row.refused, units: row.units },
            }));
        })?;
        if !as_csv {
            let usage = Usage { usage: rows, totals, truncated: matched > MAX_ROWS, partial: !is_whole };
            return Ok(Json(usage).into_response());
        }
        if matched > MAX_ROWS {
            let message = format!("{matched} rows match, over the limit of {MAX_ROWS}; narrow from and to");
            return Err(ApiError::bad_request(message));
        }
        let cells = rows.into_iter().map(|HourOfUse { time, client, endpoint, amounts }| {
            [
                time,
                client,
                endpoint,
                amounts.allowed.to_string(),
                amounts.refused.to_string(),
                amounts.units.to_string(),
            ]
        });
        // A program may rely on the five columns, so the sixth comes only on request.
        let file = if with_units {
            spreadsheet::write(["time", "client", "endpoint", "allowed", "refused", "units"], cells)
        } else {
            spreadsheet::write(["time", "client", "endpoint", "allowed", "refused"], cells.map(|[five @ .., _]| five))
        };
        csv(file, is_whole)
    })
    .await
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct UsageByClient {
    /// The most allowed requests first. Beyond 100,000 clients, the rest are `(other)`
    clients: Vec<ClientUse>,
    /// The days in UTC that had requests
    days: Vec<DayOfUse>,
    totals: Amounts,
    /// Before this time every client is `(anonymised)`, by `retention.days`
    names_since: String,
    /// Whether a fleet's other gateways are missing from the figures
    partial: bool,
}

#[derive(Serialize, ToSchema)]
struct ClientUse {
    client: String,
    #[serde(flatten)]
    amounts: Amounts,
}

#[derive(Serialize, ToSchema)]
struct DayOfUse {
    time: String,
    #[serde(flatten)]
    amounts: Amounts,
}

/// Allowed and refused requests, added up for each client and for each day
#[utoipa::path(get, path = "/admin/usage/clients", params(UsageParameters),
    responses((status = 200, description = "The sums; as CSV, those of the clients",
        content((UsageByClient = "application/json"), (String = "text/csv")))))]
async fn usage_by_client(
    State(app): State<App>,
    headers: HeaderMap,
    Input(asked): Input<UsageParameters>,
) -> ApiResult<Response> {
    let (as_csv, query) = (asked.wants_csv(&headers)?, asked.query(&app)?);
    app.long_read(Weight::Search, move |app| {
        let (mut by_client, mut by_day) = (Map::<_, Amounts>::default(), BTreeMap::<u64, Amounts>::new());
        let mut totals = Amounts::default();
        let is_whole = each_row(app, &query, |hour, row| {
            let has_room = by_client.len() < MAX_ROWS || by_client.contains_key(&row.client);
            by_client.entry(if has_room { row.client.clone() } else { OTHER.into() }).or_default().add(&row);
            by_day.entry(hour - hour % DAY).or_default().add(&row);
            totals.add(&row);
        })?;
        let mut clients: Vec<_> =
            by_client.into_iter().map(|(client, amounts)| ClientUse { client: client.into(), amounts }).collect();
        clients.sort_by(|a, b| b.amounts.allowed.cmp(&a.amounts.allowed).then_with(|| a.client.cmp(&b.client)));
        if as_csv {
            let cells = clients.into_iter().map(|ClientUse { client, amounts }| {
                [client, amounts.allowed.to_string(), amounts.refused.to_string(), amounts.units.to_string()]
            });
            return csv(spreadsheet::write(["client", "allowed", "refused", "units"], cells), is_whole);
        }
        let days = by_day.into_iter().map(|(day, amounts)| DayOfUse { time: dates::format(day), amounts }).collect();
        let names_since = dates::format(app.now().saturating_sub(app.config().peek().settings.retention));
        Ok(Json(UsageByClient { clients, days, totals, names_since, partial: !is_whole }).into_response())
    })
    .await
}

/// Says whether the rows were all of the fleet's.
fn each_row(app: &Admin, query: &UsageQuery, visit: impl FnMut(u64, UsageRow)) -> ApiResult<bool> {
    // This gathers the latest requests.
    drop(app.records());
    match app.fleet() {
        Some(fleet) => Ok(fleet.figures.usage(query, visit)?),
        None => Ok(app.proxy.observer.usage(query, visit).map(|()| true)?),
    }
}

/// A CSV file has no place to say that rows are missing.
fn csv(file: Vec<u8>, is_whole: bool) -> ApiResult<Response> {
    if !is_whole {
        return Err(Unavailable.into());
    }
    Ok(([(header::CONTENT_TYPE, "text/csv; charset=utf-8")], file).into_response())
}

/// A date with no time includes its whole day.
fn end(text: &str) -> Parsed<u64> {
    let is_day = !text.contains(':') && !matches!(text.parse::<u64>(), Ok(0 | 100_000_000..));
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
