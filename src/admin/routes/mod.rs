//! The API. Each area lists its routes with their roles, and a handler's annotation is the rest of its OpenAPI entry.

mod blocks;
mod clients;
mod counters;
mod fleet;
mod lists;
mod messages;
mod policies;
mod records;
mod refusals;
mod revocations;
mod session;
mod status;
mod tokens;
mod traffic;
mod usage;
mod users;
mod versions;

use std::sync::Arc;

use axum::http::StatusCode;
use axum::{Extension, Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::auth::Role;
use super::route::{self, Route};
use super::{ApiError, ApiResult, App, Reply};
use crate::base::{dates, values};
use crate::config::Diagnostic;

pub fn router(app: App) -> Router {
    let areas = [
        vec![Route::needing(Role::Viewer, routes!(openapi))],
        session::routes(),
        users::routes(),
        tokens::routes(),
        status::routes(),
        traffic::routes(),
        usage::routes(),
        fleet::routes(),
        records::routes(),
        counters::routes(),
        refusals::routes(),
        blocks::routes(),
        lists::routes(),
        clients::routes(),
        revocations::routes(),
        policies::routes(),
        versions::routes(),
        messages::routes(),
    ];
    let (router, document) = route::assemble(&app, areas.into_iter().flatten());
    let document = Arc::new(super::openapi::complete(document));
    router
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "The route does not take this method")
        })
        .fallback(async || ApiError::not_found("There is no such route"))
        .layer(Extension(document))
        .with_state(app)
}

/// This document
#[utoipa::path(get, path = "/admin/openapi.json", responses((status = 200, body = Object, description = "OpenAPI 3.1")))]
async fn openapi(Extension(document): Extension<Arc<Value>>) -> Json<Value> {
    Json((*document).clone())
}

/// Narrows a list that may be long.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Page {
    /// Keeps the entries that hold this text
    search: Option<String>,
    /// At most this many entries; 1000 if absent
    limit: Option<String>,
}

impl Page {
    fn limit(&self) -> ApiResult<usize> {
        Ok(self.limit.as_deref().map_or(Ok(1000), |text| values::number(text, 1..=100_000))? as usize)
    }

    fn wants(&self, texts: &[&str]) -> bool {
        let holds = |search: &String| texts.iter().any(|text| text.to_lowercase().contains(&search.to_lowercase()));
        self.search.as_ref().is_none_or(holds)
    }
}

/// A duration from JSON: text such as `10min`, or a number of seconds. Absent or `none` gives `None`.
fn duration(value: Option<&Value>, range: std::ops::RangeInclusive<u64>) -> ApiResult<Option<u64>> {
    let text = value.map(crate::config::read::json::text_of).transpose()?;
    let text = text.filter(|text| !matches!(text.as_str(), "" | "none"));
    Ok(text.map(|text| values::duration(&text, range)).transpose()?)
}

/// A date that is still to come.
fn expiry(text: Option<&str>, now: u64) -> ApiResult<Option<u64>> {
    match text.filter(|text| !text.is_empty()).map(dates::parse).transpose()? {
        Some(past) if past <= now => Err(ApiError::bad_request("The expiry is in the past")),
        expiry => Ok(expiry),
    }
}

fn date(millis: Option<u64>) -> Option<String> {
    millis.filter(|millis| *millis < u64::MAX).map(dates::format)
}

#[derive(Serialize, ToSchema)]
struct Done {
    success: bool,
}

const DONE: Json<Done> = Json(Done { success: true });

/// The answer to a change of the files.
#[derive(Serialize, ToSchema)]
struct Changed {
    success: bool,
    version: u64,
    warnings: Vec<Diagnostic>,
}

fn changed(app: &App) -> Reply<Changed> {
    let stats = app.reload_stats();
    Ok(Json(Changed { success: true, version: stats.current_version, warnings: stats.warnings }))
}
