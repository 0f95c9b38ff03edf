//! Errors of the admin API, in the same shape as the gateway's refusals.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::base::invalid::Invalid;
use crate::config::change::EditError;
use crate::config::{Report, Verdict};
use crate::store::{LedgerFull, ResetFailed, Unavailable};

pub type ApiResult<T> = Result<T, ApiError>;
pub type Reply<T> = ApiResult<Json<T>>;

#[derive(Debug)]
pub struct ApiError {
    status: StatusCode,
    message: String,
    verdict: Option<Box<Verdict>>,
    retry_after: Option<u64>,
}

/// Where files or a document were refused, it also has the fields of a `Verdict`.
#[derive(Serialize, ToSchema)]
#[schema(as = Error)]
pub struct ErrorBody {
    #[serde(flatten)]
    #[schema(ignore, value_type = Object)]
    verdict: Option<Box<Verdict>>,
    #[schema(inline)]
    error: Cause,
}

#[derive(Serialize, ToSchema)]
struct Cause {
    code: &'static str,
    message: String,
    status_code: u16,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string(), verdict: None, retry_after: None }
    }

    pub fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn not_found(message: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, message)
    }

    pub fn internal(error: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}"))
    }

    pub fn throttled(seconds: u64) -> Self {
        let message = format!("Too many attempts; try again in {seconds} s");
        Self { retry_after: Some(seconds), ..Self::new(StatusCode::TOO_MANY_REQUESTS, message) }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let code = match self.status.as_u16() {
            401 => "UNAUTHORIZED",
            403 => "FORBIDDEN",
            404 => "NOT_FOUND",
            409 => "CONFLICT",
            413 => "PAYLOAD_TOO_LARGE",
            429 => "RATE_LIMIT_EXCEEDED",
            500 => "INTERNAL_ERROR",
            502 => "BAD_GATEWAY",
            503 => "STORE_UNAVAILABLE",
            _ => "BAD_REQUEST",
        };
        let error = Cause { code, message: self.message, status_code: self.status.as_u16() };
        let retry_after = self.retry_after.map(|seconds| [("retry-after", seconds.to_string())]);
        (self.status, retry_after, Json(ErrorBody { verdict: self.verdict, error })).into_response()
    }
}

impl From<Report> for ApiError {
    fn from(report: Report) -> Self {
        let first = report.errors().into_iter().chain(report.warnings()).next();
        Self {
            verdict: Some(Box::new(report.verdict())),
            ..Self::bad_request(first.map(|problem| problem.to_string()).unwrap_or_default())
        }
    }
}

impl From<EditError> for ApiError {
    fn from(error: EditError) -> Self {
        match error {
            EditError::Invalid(report) => report.into(),
            EditError::NotFound(message) => Self::not_found(message),
            EditError::Unwritable(message) => Self::new(StatusCode::CONFLICT, message),
            EditError::Unavailable => Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
        }
    }
}

impl From<Invalid> for ApiError {
    fn from(invalid: Invalid) -> Self {
        let message = invalid.to_string();
        Self { message, ..EditError::from(invalid).into() }
    }
}

impl From<Unavailable> for ApiError {
    fn from(error: Unavailable) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, error)
    }
}

impl From<ResetFailed> for ApiError {
    fn from(error: ResetFailed) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, error)
    }
}

impl From<LedgerFull> for ApiError {
    fn from(error: LedgerFull) -> Self {
        Self::new(StatusCode::CONFLICT, error)
    }
}

impl From<std::io::Error> for ApiError {
    fn from(error: std::io::Error) -> Self {
        Self::internal(error)
    }
}

/// What is not the caller's mistake comes from the state folder or the master key.
impl From<anyhow::Error> for ApiError {
    fn from(error: anyhow::Error) -> Self {
        error
            .downcast::<Invalid>()
            .map_or_else(|error| Self::new(StatusCode::CONFLICT, format!("{error:#}")), Self::from)
    }
}
