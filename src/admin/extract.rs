//! Reads a request's input, with errors in our own shape.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use serde::de::DeserializeOwned;

use super::receive::Received;
use super::{ApiError, ApiResult};

/// The fields of the JSON body, or of the query if there is no body.
pub struct Input<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Input<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> ApiResult<Self> {
        let received = parts.extensions.get::<Arc<Received>>();
        received.ok_or_else(|| ApiError::internal("The call's body was not taken in"))?.input().map(Self)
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
