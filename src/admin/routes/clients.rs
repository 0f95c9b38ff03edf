//! Clients and their API keys.

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{Page, date};
use crate::admin::auth::{Principal, Role};
use crate::admin::extract::Input;
use crate::admin::revocations::{Chosen, Edit, KeyStatus, Revoked};
use crate::admin::route::Route;
use crate::admin::{Admin, ApiError, ApiResult, App};
use crate::base::dates;
use crate::base::invalid::Fault;
use crate::config::change::NewKey;
use crate::config::records::Provenance;
use crate::identity::clients::Fingerprint;

pub fn routes() -> Vec<Route> {
    vec![
        Route::needing(Role::Viewer, routes!(list_clients)),
        Route::needing(Role::Admin, routes!(add_key)),
        Route::needing(Role::Admin, routes!(change_keys)),
        Route::needing(Role::Admin, routes!(revoke_keys)),
        Route::needing(Role::Admin, routes!(restore_keys)),
    ]
}

/// Every key, by its id, and every address range
#[utoipa::path(get, path = "/admin/clients", params(Page),
    responses((status = 200, description = "clients, total, ranges and tiers")))]
async fn list_clients(State(app): State<App>, Input(page): Input<Page>) -> ApiResult {
    app.blocking(move |app| {
        let snapshot = app.config().snapshot();
        let (ledger, now) = (app.ledger(), app.now());
        let (clients, tiers) = (&snapshot.clients, &snapshot.tiers);
        let keys = clients.keys_in_file_order().into_iter().filter(|(_, key)| page.wants(&[&key.client.name]));
        let keys = keys.take(page.limit()?).map(|(id, key)| {
            let status = KeyStatus::of(*id, key, ledger, now);
            let mut secrets = clients.signing_secrets.get(&key.client.subject).into_iter().flatten();
            json!({
                "clientName": key.client.name,
                "tier": tiers.name(key.client.tier),
                "keyId": id.to_string(),
                "active": matches!(status, KeyStatus::Active | KeyStatus::Expired),
                "status": status,
                "source": Provenance::of(key.is_recorded),
                "expires": date(Some(key.expires)),
                "signs": secrets.any(|secret| !ledger.is_withdrawn(secret.key, now)),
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

/// Fields that are absent stay as they are.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct KeyChange {
    /// Stands for all of the client's keys. Send `keyId` in its place to name one
    #[serde(alias = "client_name", alias = "name", alias = "client", alias = "keyId")]
    client_name: String,
    tier: Option<String>,
    /// A date; or for none `null`, empty text or `never`
    #[serde(default, deserialize_with = "given")]
    expires: Option<String>,
    reason: Option<String>,
}

/// Tells `null` from an absent field.
fn given<'de, D: serde::Deserializer<'de>>(field: D) -> Result<Option<String>, D::Error> {
    Option::<String>::deserialize(field).map(|text| Some(text.unwrap_or_default()))
}

/// Change the tier or the expiry of one key, or of all of a client's
#[utoipa::path(patch, path = "/admin/clients", request_body = KeyChange,
    responses((status = 200, description = "changed: the ids of the keys")))]
async fn change_keys(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<KeyChange>,
) -> ApiResult {
    let mut values = Vec::from_iter(asked.tier.map(|tier| ("tier", tier.trim().to_lowercase())));
    match asked.expires.as_deref().map(str::trim) {
        None => {}
        Some("" | "never") => values.push(("expires", String::new())),
        Some(date) => values.push(("expires", dates::format(dates::parse(date)?))),
    }
    if values.is_empty() {
        return Err(ApiError::bad_request("Send a tier, an expiry or both"));
    }
    app.blocking(move |app| {
        app.config().refresh();
        let (chosen, action) = (Chosen::named(&asked.client_name, &app.config().snapshot())?, "key.change");
        app.change(&who.name, action, |editor| editor.change_keys(&chosen.ids, &values))?;
        let said: Vec<String> = values.iter().map(|(name, text)| format!("{name}={text}")).collect();
        app.audit(&who.because(asked.reason), action, &format!("{chosen} {}", said.join(" ")));
        Ok(Json(json!({"success": true, "changed": chosen.names()})))
    })
    .await
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Revocation {
    /// Stands for all of the client's keys. Send `keyId` or `apiKey` in its place to name one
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
    responses((status = 200, description = "revoked: the ids of the keys; saved; and warnings, if their rows could not be made inactive")))]
async fn revoke_keys(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<Revocation>,
) -> ApiResult {
    app.blocking(move |app| {
        // A row that was saved a moment ago must not escape.
        app.config().refresh();
        let chosen = Chosen::named(&asked.client_name, &app.config().snapshot())?;
        revoke(app, &who.because(asked.reason), &chosen)
    })
    .await
}

/// Undo the revocation of one key, or of all of a client's
#[utoipa::path(post, path = "/admin/clients/restore", request_body = Revocation,
    responses((status = 200, description = "restored: the ids of the keys, which work again; and saved")))]
async fn restore_keys(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<Revocation>,
) -> ApiResult {
    app.blocking(move |app| {
        app.config().refresh();
        let chosen = Chosen::to_restore(&asked.client_name, &app.config().snapshot(), app.ledger(), app.now())?;
        restore(app, &who.because(asked.reason), &chosen)
    })
    .await
}

pub(super) fn revoke(app: &Admin, who: &Principal, chosen: &Chosen) -> ApiResult {
    let action = "key.revoke";
    // A fleet has the ledger in common, so no row need say it again.
    let edit_row = |edit: Edit<'_>| if app.fleet().is_some() { Ok(()) } else { app.change(&who.name, action, edit) };
    let Revoked { saved, unedited } = chosen.revoke(app.ledger(), (&who.name, &who.reason), app.now(), edit_row)?;
    app.catch_up();
    app.audit(who, action, &chosen.to_string());
    let warnings = match unedited {
        None => json!([]),
        Some(error) if saved => {
            json!([{"type": Fault::RevokedKey, "message": format!("The file is unchanged: {error}")}])
        }
        Some(error) => {
            let message = format!("The key is refused, but that is saved nowhere and may end with a restart: {error}");
            return Err(ApiError::new(StatusCode::CONFLICT, message));
        }
    };
    Ok(Json(json!({"success": true, "revoked": chosen.names(), "saved": saved, "warnings": warnings})))
}

pub(super) fn restore(app: &Admin, who: &Principal, chosen: &Chosen) -> ApiResult {
    let (action, config) = ("key.restore", app.config());
    let saved =
        chosen.restore(&config.snapshot(), app.ledger(), app.now(), |edit| app.change(&who.name, action, edit))?;
    app.catch_up();
    app.audit(who, action, &chosen.to_string());
    Ok(Json(json!({"success": true, "restored": chosen.names(), "saved": saved})))
}
