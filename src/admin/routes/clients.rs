//! Clients and their API keys.

use axum::extract::State;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{Page, date};
use crate::admin::auth::{Principal, Role};
use crate::admin::extract::Input;
use crate::admin::revocations::{Chosen, KeyStatus};
use crate::admin::route::Route;
use crate::admin::{ApiError, App, Reply};
use crate::base::dates;
use crate::config::change::NewKey;
use crate::config::records::Provenance;
use crate::identity::clients::Fingerprint;

pub fn routes() -> Vec<Route> {
    vec![
        Route::needing(Role::Viewer, routes!(list_clients)),
        Route::needing(Role::Admin, routes!(add_key)),
        Route::needing(Role::Admin, routes!(change_keys)),
    ]
}

#[derive(Serialize, ToSchema)]
struct Clients {
    clients: Vec<KeyView>,
    /// How many keys there are, whatever the search
    total: usize,
    ranges: Vec<RangeView>,
    tiers: Vec<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct KeyView {
    client_name: String,
    tier: Option<String>,
    key_id: String,
    active: bool,
    status: KeyStatus,
    source: Provenance,
    expires: Option<String>,
    /// Whether the client must sign its requests
    signs: bool,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct RangeView {
    client_name: String,
    cidr_range: String,
    tier: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Wanted {
    /// Keeps the client with exactly this name
    client: Option<String>,
    /// Keeps the clients whose names hold this text
    search: Option<String>,
    /// At most this many keys, and as many ranges; 1000 if absent
    limit: Option<String>,
}

/// Every key, by its id, and every address range
#[utoipa::path(get, path = "/admin/clients", params(Wanted),
    responses((status = 200, body = Clients, description = "The keys and the ranges")))]
async fn list_clients(State(app): State<App>, Input(wanted): Input<Wanted>) -> Reply<Clients> {
    app.blocking(move |app| {
        let page = Page { search: wanted.search, limit: wanted.limit };
        let is_wanted = |name: &str| wanted.client.as_ref().is_none_or(|client| client == name) && page.wants(&[name]);
        let snapshot = app.config().snapshot();
        let (ledger, now) = (app.ledger(), app.now());
        let (clients, tiers) = (&snapshot.clients, &snapshot.tiers);
        let keys = clients.keys_in_file_order().into_iter().filter(|(_, key)| is_wanted(&key.client.name));
        let keys = keys.take(page.limit()?).map(|(id, key)| {
            let status = KeyStatus::of(*id, key, ledger, now);
            let mut secrets = clients.signing_secrets.get(&key.client.subject).into_iter().flatten();
            KeyView {
                client_name: key.client.name.to_string(),
                tier: tiers.name(key.client.tier).map(str::to_owned),
                key_id: id.to_string(),
                active: matches!(status, KeyStatus::Active | KeyStatus::Expired),
                status,
                source: Provenance::of(key.is_recorded),
                expires: date(Some(key.expires)),
                signs: secrets.any(|secret| !ledger.is_withdrawn(secret.key, now)),
            }
        });
        let ranges = clients.ranges.entries().iter().filter(|(_, client)| is_wanted(&client.name)).take(page.limit()?);
        let ranges = ranges.map(|(range, client)| RangeView {
            client_name: client.name.to_string(),
            cidr_range: range.to_string(),
            tier: tiers.name(client.tier).map(str::to_owned),
        });
        Ok(Json(Clients {
            clients: keys.collect(),
            total: clients.keys.len(),
            ranges: ranges.collect(),
            tiers: tiers.0.iter().map(|tier| tier.name.clone()).collect(),
        }))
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

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct IssuedKey {
    api_key: String,
    key_id: String,
    client_name: String,
    tier: String,
    signing_secret: Option<String>,
}

/// Make a key for a new or an existing client
#[utoipa::path(post, path = "/admin/clients", request_body = KeyRequest,
    responses((status = 200, body = IssuedKey, description = "The key and any signing secret, shown only this once")))]
async fn add_key(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<KeyRequest>,
) -> Reply<IssuedKey> {
    let key = NewKey::generate(&asked.client_name, &asked.tier, asked.signing, asked.expires.as_deref())?;
    let id = Fingerprint::of(&key.api_key).to_string();
    let body = IssuedKey {
        api_key: key.api_key.clone(),
        key_id: id.clone(),
        client_name: key.client_name.clone(),
        tier: key.tier.clone(),
        signing_secret: key.signing_secret.clone(),
    };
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

#[derive(Serialize, ToSchema)]
struct ChangedKeys {
    success: bool,
    /// The ids of the keys
    changed: Vec<String>,
}

/// Change the tier or the expiry of one key, or of all of a client's
#[utoipa::path(patch, path = "/admin/clients", request_body = KeyChange,
    responses((status = 200, body = ChangedKeys, description = "In force")))]
async fn change_keys(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<KeyChange>,
) -> Reply<ChangedKeys> {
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
        Ok(Json(ChangedKeys { success: true, changed: chosen.names() }))
    })
    .await
}
