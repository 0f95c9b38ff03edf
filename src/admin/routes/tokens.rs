//! Expiring, revocable tokens for automation.

use axum::extract::State;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::counters::Reason;
use super::{DONE, Done};
use crate::admin::auth::{AutomationToken, Principal, Role};
use crate::admin::extract::{Input, Name};
use crate::admin::route::Route;
use crate::admin::{ApiError, ApiResult, App, Reply};
use crate::base::clock::{DAY, SECOND};
use crate::base::{dates, random};
use crate::identity::clients::Fingerprint;
use crate::identity::sealing;

const MAX_TOKENS: usize = 1000;

pub fn routes() -> Vec<Route> {
    vec![
        Route::needing(Role::Admin, routes!(list_tokens)),
        Route::needing(Role::Admin, routes!(issue_token)),
        Route::needing(Role::Admin, routes!(change_token)),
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

#[derive(Deserialize, ToSchema)]
struct TokenChange {
    name: Option<String>,
    role: Option<Role>,
    /// From now, and a year at most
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

fn check_name(name: &str) -> ApiResult<()> {
    if !(1..=64).contains(&name.len()) {
        return Err(ApiError::bad_request("Give the token a name of up to 64 bytes"));
    }
    Ok(())
}

fn lifetime(duration: Option<&Value>) -> ApiResult<Option<u64>> {
    super::duration(duration, SECOND..=366 * DAY)
}

fn no_such_token() -> ApiError {
    ApiError::not_found("There is no such token")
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
    who.require_login()?;
    check_name(&new.name)?;
    let expires = app.now() + lifetime(new.duration.as_ref())?.unwrap_or(30 * DAY);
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

/// Change a token's name, role or life; its secret stays
#[utoipa::path(patch, path = "/admin/tokens/{id}", params(("id" = String, Path)), request_body = TokenChange,
    responses((status = 200, body = TokenView, description = "The token as it now is")))]
async fn change_token(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Name(id): Name,
    Input(change): Input<TokenChange>,
) -> Reply<TokenView> {
    who.require_login()?;
    change.name.as_deref().map(check_name).transpose()?;
    let expires = lifetime(change.duration.as_ref())?.map(|life| app.now() + life);
    if change.name.is_none() && change.role.is_none() && expires.is_none() {
        return Err(ApiError::bad_request("Give a name, a role, or a duration of up to a year"));
    }
    app.blocking(move |app| {
        let changed = app.accounts.change(|book| {
            let found = book.tokens.iter().position(|token| token.id == id && app.now() < token.expires);
            let Some(position) = found else { return Ok(None) };
            let issuers_role = book.user(&book.tokens[position].issued_by).map(|user| user.role);
            anyhow::ensure!(change.role <= issuers_role, "a token cannot do more than the user who issued it");
            let token = &mut book.tokens[position];
            token.name = change.name.unwrap_or_else(|| token.name.clone());
            token.role = change.role.unwrap_or(token.role);
            token.expires = expires.unwrap_or(token.expires);
            Ok(Some(shown(token)))
        })?;
        let token = changed.ok_or_else(no_such_token)?;
        let target = format!("{} ({}) until {}", token.name, token.role.name(), token.expires_at);
        app.audit(&who.because(change.reason), "token.change", &target);
        Ok(Json(token))
    })
    .await
}

/// Revoke an automation token
#[utoipa::path(delete, path = "/admin/tokens/{id}", params(("id" = String, Path)), request_body = Option<Reason>,
    responses((status = 200, body = Done, description = "Revoked")))]
async fn revoke_token(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Name(id): Name,
    Input(why): Input<Reason>,
) -> Reply<Done> {
    app.blocking(move |app| {
        let revoked = app.accounts.change(|book| Ok(book.tokens.extract_if(.., |token| token.id == id).next()))?;
        app.audit(&who.because(why.reason), "token.revoke", &revoked.ok_or_else(no_such_token)?.name);
        Ok(DONE)
    })
    .await
}
