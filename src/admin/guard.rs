//! Lets a request through only if its caller has the role that the route needs.

use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;

use super::auth::{Principal, Role, csrf_token};
use super::cookies::Cookies;
use super::{ApiError, ApiResult, App};

pub async fn admit(State((app, role)): State<(App, Role)>, mut request: Request, next: Next) -> ApiResult<Response> {
    let mut who = identify(&app, request.method(), request.headers()).await?;
    who.require(role)?;
    if let Some(reason) = request.headers().get("x-audit-reason") {
        who.reason = percent_encoding::percent_decode(reason.as_bytes()).decode_utf8_lossy().into_owned();
    }
    request.extensions_mut().insert(who);
    Ok(next.run(request).await)
}

impl Principal {
    pub fn require(&self, role: Role) -> ApiResult<()> {
        if self.role < role {
            return Err(ApiError::new(StatusCode::FORBIDDEN, format!("This needs the {} role", role.name())));
        }
        Ok(())
    }

    /// A token that could make tokens or users would never really expire.
    pub fn require_login(&self) -> ApiResult<()> {
        let refusal = || ApiError::new(StatusCode::CONFLICT, "Only a logged-in user can do this, and not a token");
        self.session.as_ref().map(drop).ok_or_else(refusal)
    }
}

async fn identify(app: &App, method: &Method, headers: &HeaderMap) -> ApiResult<Principal> {
    let unknown = || ApiError::new(StatusCode::UNAUTHORIZED, "Log in, and send the token as Authorization: Bearer");
    let bearer = headers.get(header::AUTHORIZATION).and_then(|value| crate::identity::bearer(value.as_bytes()));
    let secret = match bearer {
        Some(secret) => String::from_utf8_lossy(secret).into_owned(),
        None => {
            let secret = Cookies::of(headers).secret(headers).ok_or_else(unknown)?;
            // A browser sends the cookie for any page that asks, but only our own page can know this token.
            if !method.is_safe() && headers.get("x-csrf-token").is_none_or(|sent| *sent != csrf_token(&secret)) {
                return Err(ApiError::new(StatusCode::FORBIDDEN, "The X-CSRF-Token header is missing or wrong"));
            }
            secret
        }
    };
    let finding = app.blocking(move |app| {
        app.catch_up();
        Ok(app.sessions.identify(&app.accounts.read()?, &secret, app.now()))
    });
    finding.await?.ok_or_else(unknown)
}
