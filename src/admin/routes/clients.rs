//! Clients and their API keys.

use axum::extract::State;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{Page, date};
use crate::admin::auth::{Principal, Role};
use crate::admin::extract::Input;
use crate::admin::route::Route;
use crate::admin::{ApiResult, App};
use crate::config::change::NewKey;
use crate::identity::clients::Fingerprint;

pub fn routes() -> Vec<Route> {
    vec![
        Route::needing(Role::Viewer, routes!(list_clients)),
        Route::needing(Role::Admin, routes!(add_key)),
        Route::needing(Role::Admin, routes!(revoke_keys)),
    ]
}

/// Every key, by its id, and every address range
#[utoipa::path(get, path = "/admin/clients", params(Page),
    responses((status = 200, description = "clients, total, ranges and tiers")))]
async fn list_clients(State(app): State<App>, Input(page): Input<Page>) -> ApiResult {
    app.blocking(move |app| {
        let snapshot = app.config().snapshot();
        let (clients, tiers) = (&snapshot.clients, &snapshot.tiers);
        let keys = clients.keys_in_file_order().into_iter().filter(|(_, key)| page.wants(&[&key.client.name]));
        let keys = keys.take(page.limit()?).map(|(id, key)| {
            json!({
                "clientName": key.client.name,
                "tier": tiers.name(key.client.tier),
                "keyId": id.to_string(),
                "active": key.active,
                "expires": date(Some(key.expires)),
                "signs": clients.signing_secrets.contains_key(&key.client.subject),
            })
        });
        let ranges =
            clients.ranges.entries().iter().filter(|(_, client)| page.wants(&[&client.name])).take(page.limit()?);
        let ranges = ranges.map(|(range, client)| {
            json!({
                "clientName": client.name,
                "cidrRange": range,
                "tier": tiers.name(client.tier),
            })
        });
        let tier_names: Value = tiers.0.iter().map(|tier| tier.name.as_str()).collect();
        Ok(Json(json!({
            "clients": keys.collect::<Value>(),
            "total": clients.keys.len(),
            "ranges": ranges.collect::<Value>(),
            "tiers": tier_names,
        })))
    })
    .await
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct KeyRequest {
    #[serde(alias = "client_name", alias = "name")]
    client_name: String,
    tier: String,
    /// A date
    expires: Option<String>,
    /// Also make a signing secret, which the client must then use
    #[serde(default)]
    signing: bool,
    reason: Option<String>,
}

/// Make a key for a new or an existing client
#[utoipa::path(post, path = "/admin/clients", request_body = KeyRequest,
    responses((status = 200, description = "apiKey and any signingSecret, shown only this once, with keyId")))]
async fn add_key(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<KeyRequest>,
) -> ApiResult {
    let key = NewKey::generate(&asked.client_name, &asked.tier, asked.signing, asked.expires.as_deref())?;
    let id = Fingerprint::of(&key.api_key).to_string();
    let body = json!({
        "apiKey": key.api_key,
        "keyId": id,
        "clientName": key.client_name,
        "tier": key.tier,
        "signingSecret": key.signing_secret,
    });
    app.edit(who.because(asked.reason), ("key.add", format!("{} {id}", key.client_name)), move |draft| {
        draft.add_key(&key)
    })
    .await?;
    Ok(Json(body))
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Revocation {
    /// Revokes all of the client's keys. Send `keyId` or `apiKey` in its place to revoke one
    #[serde(
        alias = "client_name",
        alias = "name",
        alias = "client",
        alias = "keyId",
        alias = "apiKey",
        alias = "api_key"
    )]
    client_name: String,
    reason: Option<String>,
}

/// Revoke one key, or all of a client's
#[utoipa::path(delete, path = "/admin/clients", request_body = Revocation,
    responses((status = 200, description = "revoked: the ids of the keys, whose rows are now inactive")))]
async fn revoke_keys(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<Revocation>,
) -> ApiResult {
    app.blocking(move |app| {
        let revoked = app.config().edit(&who.name, "key.revoke", |draft| draft.revoke_keys(&asked.client_name))?;
        app.audit(&who.because(asked.reason), "key.revoke", &revoked.to_string());
        Ok(Json(json!({"success": true, "revoked": revoked.ids})))
    })
    .await
}
