//! Expiring, revocable tokens for automation.

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::admin::auth::{AutomationToken, Principal, Role};
use crate::admin::extract::{Input, Name};
use crate::admin::route::Route;
use crate::admin::{ApiError, ApiResult, App};
use crate::base::clock::{DAY, SECOND};
use crate::base::{dates, random};
use crate::identity::clients::Fingerprint;
use crate::identity::sealing;

const MAX_TOKENS: usize = 1000;

pub fn routes() -> Vec<Route> {
    vec![
        Route::needing(Role::Admin, routes!(list_tokens)),
        Route::needing(Role::Admin, routes!(issue_token)),
        Route::needing(Role::Admin, routes!(revoke_token)),
    ]
}

#[derive(Deserialize, ToSchema)]
struct NewToken {
    name: String,
    role: Role,
    /// Such as `90d`; 30 days if absent, and a year at most
    #[schema(value_type = Option<String>)]
    duration: Option<Value>,
    reason: Option<String>,
}

fn shown(token: &AutomationToken) -> Value {
    json!({
        "id": token.id,
        "name": token.name,
        "role": token.role,
        "expiresAt": dates::format(token.expires),
        "issuedBy": token.issued_by,
    })
}

/// List automation tokens
#[utoipa::path(get, path = "/admin/tokens", responses((status = 200, description = "tokens, without their secrets")))]
async fn list_tokens(State(app): State<App>) -> ApiResult {
    app.blocking(|app| Ok(Json(json!({"tokens": app.accounts.read()?.tokens.iter().map(shown).collect::<Value>()}))))
        .await
}

/// Issue an automation token
#[utoipa::path(post, path = "/admin/tokens", request_body = NewToken,
    responses((status = 200, description = "token, shown only this once, with its id and expiresAt")))]
async fn issue_token(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(new): Input<NewToken>,
) -> ApiResult {
    // A token that could issue tokens would never really expire.
    if who.session.is_none() {
        return Err(ApiError::new(StatusCode::CONFLICT, "Only a logged-in user can issue a token"));
    }
    if !(1..=64).contains(&new.name.len()) {
        return Err(ApiError::bad_request("Give the token a name of up to 64 bytes"));
    }
    let expires = app.now() + super::duration(new.duration.as_ref(), SECOND..=366 * DAY)?.unwrap_or(30 * DAY);
    let secret = sealing::new_secret("gwt_");
    let (id, fingerprint) = (hex::encode(random::<6>()), Fingerprint::of(&secret).to_string());
    let token = AutomationToken {
        id,
        name: new.name,
        role: new.role,
        fingerprint,
        expires,
        issued_by: who.name.clone(),
        issuer: None,
    };
    app.blocking(move |app| {
        app.accounts.change(|book| {
            book.tokens.retain(|token| app.now() < token.expires);
            anyhow::ensure!(book.tokens.len() < MAX_TOKENS, "there are {MAX_TOKENS} tokens already; revoke some");
            let issuer = book.user(&token.issued_by).map(|user| user.incarnation());
            book.tokens.push(AutomationToken { issuer, ..token.clone() });
            Ok(())
        })?;
        app.audit(&who.because(new.reason), "token.issue", &format!("{} ({})", token.name, token.role.name()));
        let mut body = shown(&token);
        body["token"] = secret.into();
        Ok(Json(body))
    })
    .await
}

/// Revoke an automation token
#[utoipa::path(delete, path = "/admin/tokens/{id}", params(("id" = String, Path)),
    responses((status = 200, description = "Revoked")))]
async fn revoke_token(State(app): State<App>, Extension(who): Extension<Principal>, Name(id): Name) -> ApiResult {
    app.blocking(move |app| {
        let revoked = app.accounts.change(|book| Ok(book.tokens.extract_if(.., |token| token.id == id).next()))?;
        app.audit(&who, "token.revoke", &revoked.ok_or_else(|| ApiError::not_found("There is no such token"))?.name);
        Ok(Json(json!({"success": true})))
    })
    .await
}
