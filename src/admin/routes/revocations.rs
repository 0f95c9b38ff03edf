//! Revoking and restoring keys.

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::admin::auth::{Principal, Role};
use crate::admin::extract::Input;
use crate::admin::revocations::{Chosen, Edit, Revoked};
use crate::admin::route::Route;
use crate::admin::{Admin, ApiError, ApiResult, App, Reply};
use crate::base::invalid::Fault;
use crate::config::Diagnostic;

pub fn routes() -> Vec<Route> {
    vec![Route::needing(Role::Admin, routes!(revoke_keys)), Route::needing(Role::Admin, routes!(restore_keys))]
}

#[derive(Serialize, ToSchema)]
pub(super) struct Revocation {
    success: bool,
    /// The ids of the keys
    revoked: Vec<String>,
    saved: bool,
    /// Has one if their rows could not be made inactive
    warnings: Vec<Diagnostic>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Restoration {
    success: bool,
    /// The ids of the keys, which work again
    restored: Vec<String>,
    saved: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct KeyChoice {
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
#[utoipa::path(delete, path = "/admin/clients", request_body = KeyChoice,
    responses((status = 200, body = Revocation, description = "Revoked")))]
async fn revoke_keys(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<KeyChoice>,
) -> Reply<Revocation> {
    app.blocking(move |app| {
        // A row that was saved a moment ago must not escape.
        app.config().refresh();
        let chosen = Chosen::named(&asked.client_name, &app.config().snapshot())?;
        revoke(app, &who.because(asked.reason), &chosen).map(Json)
    })
    .await
}

/// Undo the revocation of one key, or of all of a client's
#[utoipa::path(post, path = "/admin/clients/restore", request_body = KeyChoice,
    responses((status = 200, body = Restoration, description = "Restored")))]
async fn restore_keys(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<KeyChoice>,
) -> Reply<Restoration> {
    app.blocking(move |app| {
        app.config().refresh();
        let chosen = Chosen::to_restore(&asked.client_name, &app.config().snapshot(), app.ledger(), app.now())?;
        restore(app, &who.because(asked.reason), &chosen).map(Json)
    })
    .await
}

pub(super) fn revoke(app: &Admin, who: &Principal, chosen: &Chosen) -> ApiResult<Revocation> {
    let action = "key.revoke";
    // A fleet has the ledger in common, so no row need say it again.
    let edit_row = |edit: Edit<'_>| if app.fleet().is_some() { Ok(()) } else { app.change(&who.name, action, edit) };
    let Revoked { saved, unedited } = chosen.revoke(app.ledger(), (&who.name, &who.reason), app.now(), edit_row)?;
    app.catch_up();
    app.audit(who, action, &chosen.to_string());
    let warnings = match unedited {
        None => Vec::new(),
        Some(error) if saved => {
            vec![Diagnostic::about_request(Fault::RevokedKey, "", format!("The file is unchanged: {error}"))]
        }
        Some(error) => {
            let message = format!("The key is refused, but that is saved nowhere and may end with a restart: {error}");
            return Err(ApiError::new(StatusCode::CONFLICT, message));
        }
    };
    Ok(Revocation { success: true, revoked: chosen.names(), saved, warnings })
}

pub(super) fn restore(app: &Admin, who: &Principal, chosen: &Chosen) -> ApiResult<Restoration> {
    let (action, config) = ("key.restore", app.config());
    let saved =
        chosen.restore(&config.snapshot(), app.ledger(), app.now(), |edit| app.change(&who.name, action, edit))?;
    app.catch_up();
    app.audit(who, action, &chosen.to_string());
    Ok(Restoration { success: true, restored: chosen.names(), saved })
}
