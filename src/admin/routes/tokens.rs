//! Expiring, revocable tokens for automation.

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{DONE, Done};
use crate::admin::auth::{AutomationToken, Principal, Role};
use crate::admin::extract::{Input, Name};
use crate::admin::route::Route;
use crate::admin::{ApiError, App, Reply};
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

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct TokenView {
    id: String,
    name: String,
    role: Role,
    expires_at: String,
    issued_by: String,
}

#[derive(Serialize, ToSchema)]
struct Tokens {
    tokens: Vec<TokenView>,
}

#[derive(Serialize, ToSchema)]
struct IssuedToken {
    #[serde(flatten)]
    about: TokenView,
    token: String,
}

fn shown(token: &AutomationToken) -> TokenView {
    TokenView {
        id: token.id.clone(),
        name: token.name.clone(),
        role: token.role,
        expires_at: dates::format(token.expires),
        issued_by: token.issued_by.clone(),
    }
}

/// List automation tokens
#[utoipa::path(get, path = "/admin/tokens", responses((status = 200, body = Tokens, description = "The tokens, without their secrets")))]
async fn list_tokens(State(app): State<App>) -> Reply<Tokens> {
    app.blocking(|app| Ok(Json(Tokens { tokens: app.accounts.read()?.tokens.iter().map(shown).collect() }))).await
}

/// Issue an automation token
#[utoipa::path(post, path = "/admin/tokens", request_body = NewToken,
    responses((status = 200, body = IssuedToken, description = "The token, shown only this once")))]
async fn issue_token(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(new): Input<NewToken>,
) -> Reply<IssuedToken> {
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
        Ok(Json(IssuedToken { about: shown(&token), token: secret }))
    })
    .await
}

/// Revoke an automation token
#[utoipa::path(delete, path = "/admin/tokens/{id}", params(("id" = String, Path)),
    responses((status = 200, body = Done, description = "Revoked")))]
async fn revoke_token(State(app): State<App>, Extension(who): Extension<Principal>, Name(id): Name) -> Reply<Done> {
    app.blocking(move |app| {
        let revoked = app.accounts.change(|book| Ok(book.tokens.extract_if(.., |token| token.id == id).next()))?;
        app.audit(&who, "token.revoke", &revoked.ok_or_else(|| ApiError::not_found("There is no such token"))?.name);
        Ok(DONE)
    })
    .await
}
