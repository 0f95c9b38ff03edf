//! Lets a request through only if its caller has the role that the OpenAPI document gives the route.

use std::sync::Arc;

use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use serde_json::Value;

use super::auth::{Principal, Role, csrf_token};
use super::{ApiError, ApiResult, App};
use crate::base::values;

pub const COOKIE: &str = "gateway_session";

/// `None` for a route that anyone may use. One that names no role is closed to all.
fn required_role(document: &Value, method: &Method, path: &str) -> ApiResult<Option<Role>> {
    let method = if method == Method::HEAD { "get".to_owned() } else { method.as_str().to_lowercase() };
    let operation = &document["paths"][path][method];
    if operation.is_null() {
        return Err(ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "The route does not take this method"));
    }
    let security = &operation["security"][0];
    match security["bearer"][0].as_str().and_then(|role| values::choice(role, &Role::NAMES).ok()) {
        None if security.as_object().is_some_and(|schemes| schemes.is_empty()) => Ok(None),
        None => Err(ApiError::new(StatusCode::FORBIDDEN, "The route has no role")),
        role => Ok(role),
    }
}

pub async fn admit(
    State((app, document)): State<(App, Arc<Value>)>,
    path: MatchedPath,
    mut request: Request,
    next: Next,
) -> ApiResult<Response> {
    let is_opened = path.as_str() == "/metrics" && app.settings.open_metrics;
    if let Some(role) = required_role(&document, request.method(), path.as_str())?.filter(|_| !is_opened) {
        let mut who = identify(&app, request.method(), request.headers()).await?;
        if who.role < role {
            return Err(ApiError::new(StatusCode::FORBIDDEN, format!("This needs the {} role", role.name())));
        }
        let reason =
            request.headers().get("x-audit-reason").map(|reason| percent_encoding::percent_decode(reason.as_bytes()));
        who.reason = reason.map(|reason| reason.decode_utf8_lossy().into_owned()).unwrap_or_default();
        request.extensions_mut().insert(who);
    }
    Ok(next.run(request).await)
}

async fn identify(app: &App, method: &Method, headers: &HeaderMap) -> ApiResult<Principal> {
    let unknown = || ApiError::new(StatusCode::UNAUTHORIZED, "Log in, and send the token as Authorization: Bearer");
    let bearer = headers.get(header::AUTHORIZATION).and_then(|value| crate::identity::bearer(value.as_bytes()));
    let secret = match bearer {
        Some(secret) => String::from_utf8_lossy(secret).into_owned(),
        None => {
            let mut cookies = headers
                .get_all(header::COOKIE)
                .iter()
                .filter_map(|line| line.to_str().ok())
                .flat_map(|line| line.split(';'));
            let secret =
                cookies.find_map(|cookie| cookie.trim().strip_prefix(COOKIE)?.strip_prefix('=')).ok_or_else(unknown)?;
            // A browser sends the cookie for any page that asks, but only our own page can know this token.
            if !method.is_safe() && headers.get("x-csrf-token").is_none_or(|sent| *sent != csrf_token(secret)) {
                return Err(ApiError::new(StatusCode::FORBIDDEN, "The X-CSRF-Token header is missing or wrong"));
            }
            secret.to_owned()
        }
    };
    app.blocking(move |app| Ok(app.logins.identify(&app.accounts.read()?, &secret, app.now())))
        .await?
        .ok_or_else(unknown)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_without_a_role_is_closed() {
        let document = serde_json::json!({"paths": {"/new": {"get": {"responses": {}}}}});
        assert!(required_role(&document, &Method::GET, "/new").is_err());
        assert!(required_role(&document, &Method::GET, "/undocumented").is_err());
    }
}
