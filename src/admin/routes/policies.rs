//! Policies: listing, editing and validating.

use axum::extract::State;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::counters::Reason;
use super::{Page, changed};
use crate::admin::auth::{Principal, Role};
use crate::admin::extract::{Input, Name, RawBody};
use crate::admin::revocations::warn_of_revoked_rows;
use crate::admin::route::Route;
use crate::admin::{ApiError, ApiResult, App};
use crate::base::invalid::{Fault, quoted, suggest};
use crate::base::values;
use crate::config::FileKind;
use crate::config::format::Schema;
use crate::config::read::json::{self, DocumentKind, text_of};
use crate::config::records::{Provenance, Topic};
use crate::policy::{Origin, Policy};

/// What a listing adds to a policy's own fields. They are ignored when it is sent back.
const REPORTED_FIELDS: [&str; 5] = ["id", "score", "source", "counts", "summary"];

pub fn routes() -> Vec<Route> {
    vec![
        Route::needing(Role::Viewer, routes!(list_policies)),
        Route::needing(Role::Admin, routes!(put_policy)),
        Route::needing(Role::Admin, routes!(delete_policy)),
        Route::needing(Role::Viewer, routes!(validate)),
    ]
}

/// Every policy as it is written, with its score and counts
#[utoipa::path(get, path = "/admin/policies", params(Page),
    responses((status = 200, description = "policies, total, tiers and version")))]
async fn list_policies(State(app): State<App>, Input(page): Input<Page>) -> ApiResult {
    app.blocking(move |app| {
        let (snapshot, records) = (app.config().snapshot(), app.records());
        let compiled: crate::base::Map<&str, &Policy> =
            snapshot.policies.all().iter().map(|policy| (&*policy.id, policy)).collect();
        let counts = |id: &str| json!(records.totals.policies.get(id).copied().unwrap_or_default());
        let wanted = snapshot
            .definitions
            .iter()
            .filter(|row| page.wants(&[&row.id]) || row.fields.iter().any(|(_, text)| page.wants(&[text])));
        let policies = wanted.take(page.limit()?).map(|row| {
            let policy = compiled.get(row.id.as_str());
            let file = row
                .file
                .and_then(|kind| snapshot.path(kind)?.file_name())
                .map(|name| format!("{}:{}", name.display(), row.line));
            let file = match snapshot.source_of(Topic::Policy, &row.id) {
                Provenance::Record => Some("fleet record".to_owned()),
                Provenance::File => file,
            };
            let reported = [
                json!(row.id),
                json!(policy.map(|policy| policy.score())),
                json!(file),
                counts(&row.id),
                json!(policy.map(|policy| policy.describe_limits())),
            ];
            let written = row.fields.iter().map(|(name, text)| (*name, json!(text)));
            REPORTED_FIELDS.into_iter().zip(reported).chain(written).collect::<Value>()
        });
        let tiers = snapshot.policies.all().iter().filter(|policy| policy.origin == Origin::Tier).map(|policy| {
            json!({
                "tier": snapshot.tiers.name(policy.matcher.tier),
                "summary": policy.describe_limits(),
                "source": snapshot.source_of(Topic::Tier, snapshot.tiers.name(policy.matcher.tier).unwrap_or("")),
                "counts": counts(&policy.id),
            })
        });
        let (total, version) = (snapshot.definitions.len(), app.config().stats().current_version);
        Ok(Json(json!({
            "policies": policies.collect::<Value>(),
            "total": total,
            "tiers": tiers.collect::<Value>(),
            "version": version,
        })))
    })
    .await
}

/// Create a policy, or replace all of its fields
#[utoipa::path(put, path = "/admin/policies/{id}", params(("id" = String, Path)),
    request_body = BTreeMap<String, String>, responses((status = 200, description = "On disk and in force")))]
async fn put_policy(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Name(id): Name,
    Input(mut body): Input<Map<String, Value>>,
) -> ApiResult {
    let who = who.because(body.remove("reason").as_ref().map(text_of).transpose()?);
    let (schema, mut fields) = (Schema::of(FileKind::Policies), Vec::new());
    for (name, value) in body.iter().filter(|(name, _)| !REPORTED_FIELDS.contains(&name.as_str())) {
        let unknown = || {
            Fault::UnknownField.because(
                format!("{} is not a policy field", quoted(name)),
                suggest(name, schema.columns.iter().copied()),
            )
        };
        fields.push((schema.column(name).ok_or_else(unknown)?, text_of(value)?));
    }
    // The files may keep a fault that has a safe reading, but this route does not write one.
    if let Some((_, range)) =
        fields.iter().find(|(name, text)| *name == "ip_or_cidr" && !matches!(text.as_str(), "" | "*"))
    {
        crate::identity::networks::parse(range)?;
    }
    let id = id.trim().to_owned();
    if id.is_empty() {
        return Err(ApiError::bad_request("The policy's id is blank"));
    }
    app.edit(who, ("policy.put", id.clone()), move |draft| draft.put_policy(&id, &fields)).await?;
    changed(&app)
}

/// Delete a policy
#[utoipa::path(delete, path = "/admin/policies/{id}", params(("id" = String, Path)),
    request_body = Option<Reason>, responses((status = 200, description = "On disk and in force")))]
async fn delete_policy(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Name(id): Name,
    Input(why): Input<Reason>,
) -> ApiResult {
    app.edit(who.because(why.reason), ("policy.delete", id.clone()), move |draft| draft.delete_policy(&id)).await?;
    changed(&app)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct DocumentType {
    /// `tiers`, `clients`, `ip-lists` or `policies` checks the body; if absent, the files on disk are checked
    #[serde(rename = "type")]
    kind: Option<String>,
}

/// Check the files on disk, or a JSON document, without using them
#[utoipa::path(post, path = "/admin/policies/validate", params(DocumentType), request_body = Option<Object>,
    responses((status = 200, description = "valid, errors and warnings"), (status = 400, description = "The same, when it is not valid")))]
async fn validate(State(app): State<App>, uri: axum::http::Uri, RawBody(body): RawBody) -> ApiResult {
    let asked = axum::extract::Query::<DocumentType>::try_from_uri(&uri).map_err(ApiError::bad_request)?;
    let kind = asked.kind.as_deref().map(values::variant::<DocumentKind>).transpose()?;
    if kind.is_none() && !matches!(body.trim_ascii(), b"" | b"{}") {
        return Err(ApiError::bad_request("Say what the body holds with ?type=tiers, clients, ip-lists or policies"));
    }
    app.blocking(move |app| {
        let report = match kind {
            Some(kind) => json::validate(kind, &body, &app.config().snapshot()),
            None => {
                let (snapshot, report) = app.config().validate();
                snapshot.iter().for_each(|snapshot| warn_of_revoked_rows(snapshot, app.ledger(), &report));
                report
            }
        };
        if report.is_valid() { Ok(Json(report.verdict())) } else { Err(report.into()) }
    })
    .await
}
