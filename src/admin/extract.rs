//! Reads a request's input, with errors in our own shape.

use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{ApiError, ApiResult};

pub const MAX_BODY_BYTES: usize = 16 << 20;
/// For routes that anyone can reach.
pub const MAX_PUBLIC_BODY_BYTES: usize = 8 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

pub struct RawBody(pub Bytes);

impl<S: Send + Sync> FromRequest<S> for RawBody {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> ApiResult<Self> {
        let is_known = request.extensions().get::<super::Principal>().is_some();
        let limit = if is_known { MAX_BODY_BYTES } else { MAX_PUBLIC_BODY_BYTES };
        let body = tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(request.into_body(), limit)).await;
        let body = body.map_err(|_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "The body did not arrive in time"))?;
        body.map(Self).map_err(|_| {
            ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, format!("The body is over the limit of {limit} bytes"))
        })
    }
}

/// A JSON body, whatever its content type. Without a body the query stands in, since some clients send none with DELETE.
pub struct Input<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Input<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> ApiResult<Self> {
        let query = request.uri().query().unwrap_or("").to_owned();
        let RawBody(body) = RawBody::from_request(request, state).await?;
        let parsed = match body.trim_ascii() {
            [] => serde_json::from_value(
                form_urlencoded::parse(query.as_bytes()).filter(|(_, text)| !text.is_empty()).collect::<Value>(),
            ),
            json => serde_json::from_slice(json),
        };
        // serde would quote a value of the wrong type, and that may be a password.
        let hide_value = |text: String| match text.split_once(", expected") {
            Some((start, expected)) if start.starts_with("invalid type") => {
                format!("a value has the wrong type, expected{expected}")
            }
            _ => text,
        };
        parsed.map(Self).map_err(|error| {
            ApiError::bad_request(format!("The request is not valid: {}", hide_value(error.to_string())))
        })
    }
}

/// The one parameter of a route's path.
pub struct Name(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Name {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> ApiResult<Self> {
        let path = axum::extract::Path::<String>::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0)).map_err(ApiError::bad_request)
    }
}
