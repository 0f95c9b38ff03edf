//! The session's cookies.

use std::convert::Infallible;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, header};
use axum::response::AppendHeaders;
use cookie::Cookie;

use crate::base::clock::SECOND;
use crate::config::settings::AdminSettings;

const NAME: &str = "gateway_session";

type Fields = AppendHeaders<Vec<(HeaderName, String)>>;

/// The names of the cookies for one request. A browser keeps cookies by host alone, so beside the plain name there is
/// one with the port that the browser sees, and two dashboards on one host keep their own sessions.
pub struct Cookies(Vec<String>);

impl Cookies {
    pub fn of(headers: &HeaderMap) -> Self {
        let port = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok()?.port_u16());
        Self([NAME.to_owned()].into_iter().chain(port.map(|port| format!("{NAME}_{port}"))).collect())
    }

    pub fn secret(&self, headers: &HeaderMap) -> Option<String> {
        self.0.iter().rev().find_map(|name| {
            let lines = headers.get_all(header::COOKIE).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
            let mut cookies = lines.flat_map(Cookie::split_parse).flatten();
            cookies.find(|cookie| cookie.name() == name).map(|cookie| cookie.value().to_owned())
        })
    }

    pub fn set(&self, settings: &AdminSettings, secret: &str) -> Fields {
        self.fields(settings, secret, settings.session_lifetime / SECOND)
    }

    pub fn clear(&self, settings: &AdminSettings) -> Fields {
        self.fields(settings, "", 0)
    }

    fn fields(&self, settings: &AdminSettings, secret: &str, seconds: u64) -> Fields {
        let secure = if settings.tls.is_empty() { "" } else { "; Secure" };
        let line = |name| format!("{name}={secret}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}");
        AppendHeaders(self.0.iter().map(|name| (header::SET_COOKIE, line(name))).collect())
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Cookies {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self::of(&parts.headers))
    }
}
