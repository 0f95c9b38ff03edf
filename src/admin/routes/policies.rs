//! Policies: listing, editing and validating.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::counters::Reason;
use super::{Changed, Page, changed};
use crate::admin::auth::{Principal, Role};
use crate::admin::error::ErrorBody;
use crate::admin::extract::{Input, Name};
use crate::admin::receive::Received;
use crate::admin::revocations::warn_of_revoked_rows;
use crate::admin::route::Route;
use crate::admin::{ApiError, App, Reply, Weight};
use crate::base::invalid::{Fault, quoted, suggest};
use crate::base::values;
use crate::config::format::Schema;
use crate::config::read::json::{self, DocumentKind, text_of};
use crate::config::records::{Provenance, Topic};
use crate::config::{FileKind, Verdict};
use crate::observe::Counts;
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

#[derive(Serialize, ToSchema)]
struct Policies {
    policies: Vec<PolicyView>,
    /// How many there are, whatever the search
    total: usize,
    tiers: Vec<TierView>,
    version: u64,
}

#[derive(Serialize, ToSchema)]
struct PolicyView {
    id: String,
    score: Option<u32>,
    /// Its file and line, or `fleet record`
    source: Option<String>,
    counts: Counts,
    summary: Option<String>,
    /// The other fields, as they are written
    #[serde(flatten)]
    written: BTreeMap<String, String>,
}

#[derive(Serialize, ToSchema)]
struct TierView {
    tier: String,
    summary: String,
    source: Provenance,
    counts: Counts,
}

/// Every policy as it is written, with its score and counts
#[utoipa::path(get, path = "/admin/policies", params(Page),
    responses((status = 200, body = Policies, description = "The policies and the tiers")))]
async fn list_policies(State(app): State<App>, Input(page): Input<Page>) -> Reply<Policies> {
    app.long_read(Weight::Search, move |app| {
        let (snapshot, records) = (app.config().snapshot(), app.records());
        let compiled: crate::base::Map<&str, &Policy> =
            snapshot.policies.all().map(|policy| (&*policy.id, policy)).collect();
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
            PolicyView {
                id: row.id.to_string(),
                score: policy.map(|policy| policy.score()),
                source: file,
                counts: records.totals.of_policy(&row.id),
                summary: policy.map(|policy| policy.describe_limits()),
                written: row.fields.iter().map(|(name, text)| ((*name).to_owned(), text.to_string())).collect(),
            }
        });
        let tiers = snapshot.policies.all().filter(|policy| policy.origin == Origin::Tier).map(|policy| {
            let tier = snapshot.tiers.name(policy.matcher.tier).unwrap_or("");
            TierView {
                tier: tier.to_owned(),
                summary: policy.describe_limits(),
                source: snapshot.source_of(Topic::Tier, tier),
                counts: records.totals.of_policy(&policy.id),
            }
        });
        let (total, version) = (snapshot.definitions.len(), app.config().stats().current_version);
        Ok(Json(Policies { policies: policies.collect(), total, tiers: tiers.collect(), version }))
    })
    .await
}

/// Create a policy, or replace all of its fields
#[utoipa::path(put, path = "/admin/policies/{id}", params(("id" = String, Path)),
    request_body = BTreeMap<String, String>, responses((status = 200, body = Changed, description = "On disk and in force")))]
async fn put_policy(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Name(id): Name,
    Input(mut body): Input<Map<String, Value>>,
) -> Reply<Changed> {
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
    request_body = Option<Reason>, responses((status = 200, body = Changed, description = "On disk and in force")))]
async fn delete_policy(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Name(id): Name,
    Input(why): Input<Reason>,
) -> Reply<Changed> {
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
    responses((status = 200, body = Verdict, description = "Valid"), (status = 400, body = ErrorBody, description = "Not valid")))]
async fn validate(State(app): State<App>, Extension(received): Extension<Arc<Received>>) -> Reply<Verdict> {
    let (asked, body) = (received.query::<DocumentType>()?, received.body.clone());
    let kind = asked.kind.as_deref().map(values::variant::<DocumentKind>).transpose()?;
    if kind.is_none() && !matches!(body.trim_ascii(), b"" | b"{}") {
        return Err(ApiError::bad_request("Say what the body holds with ?type=tiers, clients, ip-lists or policies"));
    }
    app.long_read(Weight::Validation, move |app| {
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
