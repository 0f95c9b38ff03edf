//! Takes in a call's body within its limits, and names in the reply the fields that nothing has read.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use http_body_util::BodyExt;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use tokio::sync::SemaphorePermit;

use super::{Admin, ApiError, ApiResult, App, Principal};
use crate::base::invalid::{Fault, quoted};
use crate::base::json::Extent;
use crate::config::Diagnostic;
use crate::config::read::json::MAX_IGNORED;

const MAX_BODY_BYTES: usize = 16 << 20;
/// For routes that anyone can reach.
const MAX_PUBLIC_BODY_BYTES: usize = 8 << 10;
/// A larger body waits for its turn.
const SMALL_BODY_BYTES: usize = 64 << 10;
pub const LARGE_BODIES_AT_ONCE: usize = 2;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// A call's query and body.
pub struct Received {
    query: String,
    pub body: Bytes,
    /// Set once a handler has read its input.
    ignored: OnceLock<Vec<String>>,
}

pub async fn receive(State(app): State<App>, request: Request, next: Next) -> ApiResult<Response> {
    let (mut head, body) = request.into_parts();
    let limit = if head.extensions.get::<Principal>().is_some() { MAX_BODY_BYTES } else { MAX_PUBLIC_BODY_BYTES };
    let arrival = tokio::time::timeout(BODY_TIMEOUT, read_body(&app, body, limit)).await;
    let (body, _turn) =
        arrival.map_err(|_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "The body did not arrive in time"))??;
    let received =
        Arc::new(Received { query: head.uri.query().unwrap_or("").to_owned(), body, ignored: OnceLock::new() });
    // Other programs define the shape of the other replies.
    let may_warn = head.uri.path().starts_with("/admin/") && head.uri.path() != "/admin/openapi.json";
    head.extensions.insert(Arc::clone(&received));
    let reply = next.run(Request::from_parts(head, Body::empty())).await;
    let is_json = reply.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == "application/json");
    let ignored = if may_warn && is_json { received.ignored() } else { &[] };
    if ignored.is_empty() { Ok(reply) } else { with_warnings(reply, ignored).await }
}

async fn read_body(app: &Admin, mut body: Body, limit: usize) -> ApiResult<(Bytes, Option<SemaphorePermit<'_>>)> {
    let (mut bytes, mut turn) = (Vec::new(), None);
    while let Some(frame) = body.frame().await {
        let data = frame.map_err(|_| ApiError::bad_request("The body is cut short"))?.into_data().unwrap_or_default();
        if bytes.len() + data.len() > limit {
            let message = format!("The body is over the limit of {limit} bytes");
            return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message));
        }
        bytes.extend_from_slice(&data);
        if bytes.len() > SMALL_BODY_BYTES && turn.is_none() {
            turn = app.large_bodies.acquire().await.ok();
        }
    }
    Ok((bytes.into(), turn))
}

impl Received {
    /// From the body, whatever its content type. Without one the query stands in, since some clients send none with DELETE.
    pub fn input<T: DeserializeOwned>(&self) -> ApiResult<T> {
        let body = self.body.trim_ascii();
        if body.is_empty() {
            return self.query();
        }
        Extent::of(body).check()?;
        let mut reader = serde_json::Deserializer::from_slice(body);
        let unread = self.query_fields().into_iter().map(|(name, _)| name).take(MAX_IGNORED).collect();
        let input = self.read(&mut reader, unread)?;
        reader.end().map_err(|error| not_valid(&error))?;
        Ok(input)
    }

    pub fn query<T: DeserializeOwned>(&self) -> ApiResult<T> {
        self.read(Value::Object(self.query_fields()), Vec::new())
    }

    fn query_fields(&self) -> Map<String, Value> {
        let filled = form_urlencoded::parse(self.query.as_bytes()).filter(|(_, text)| !text.is_empty());
        filled.map(|(name, text)| (name.into_owned(), text.into())).collect()
    }

    fn read<'de, T: DeserializeOwned>(
        &self,
        source: impl serde::Deserializer<'de, Error = serde_json::Error>,
        mut ignored: Vec<String>,
    ) -> ApiResult<T> {
        let input = serde_ignored::deserialize(source, |path| {
            ignored.extend((ignored.len() < MAX_IGNORED).then(|| path.to_string()));
        });
        self.ignored.get_or_init(|| ignored);
        input.map_err(|error| not_valid(&error))
    }

    fn ignored(&self) -> &[String] {
        #[derive(Deserialize)]
        struct NoFields {}

        // A route that takes no input has ignored all of it.
        if self.ignored.get().is_none() {
            let _ = self.input::<NoFields>();
        }
        self.ignored.get().map_or(&[], Vec::as_slice)
    }
}

/// serde would quote a value of the wrong type, and that may be a password.
fn not_valid(error: &serde_json::Error) -> ApiError {
    let text = error.to_string();
    let cause = match text.split_once(", expected") {
        Some((start, expected)) if start.starts_with("invalid type") => {
            format!("a value has the wrong type, expected{expected}")
        }
        _ => text,
    };
    ApiError::bad_request(format!("The request is not valid: {cause}"))
}

async fn with_warnings(reply: Response, ignored: &[String]) -> ApiResult<Response> {
    let (mut head, body) = reply.into_parts();
    let bytes = body.collect().await.map_err(ApiError::internal)?.to_bytes();
    let mut fields: Map<String, Value> = serde_json::from_slice(&bytes).map_err(ApiError::internal)?;
    let warning = |name: &String| {
        let message = format!("{} was ignored; /admin/openapi.json lists what this call takes", quoted(name));
        Diagnostic::about_request(Fault::UnknownField, name, message)
    };
    if let Value::Array(listed) = fields.entry("warnings").or_insert(json!([])) {
        listed.extend(ignored.iter().map(|name| json!(warning(name))));
    }
    head.headers.remove(header::CONTENT_LENGTH);
    Ok(Response::from_parts(head, Value::Object(fields).to_string().into()))
}
