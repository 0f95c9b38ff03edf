//! Adds what all routes have in common to the OpenAPI document.

use serde_json::{Value, json};
use utoipa::openapi::OpenApi;

use super::error::ErrorBody;
use crate::config::Diagnostic;

/// Any reply names the fields of the call that its route does not know.
#[derive(serde::Serialize, utoipa::ToSchema)]
struct Warned {
    #[schema(required = false)]
    warnings: Vec<Diagnostic>,
}

#[derive(utoipa::OpenApi)]
#[openapi(components(schemas(ErrorBody, Warned)))]
struct Common;

pub fn complete(routes: OpenApi) -> Value {
    let mut document = json!(routes.merge_from(<Common as utoipa::OpenApi>::openapi()));
    document["info"] = json!({"title": "gateway admin API", "version": env!("CARGO_PKG_VERSION")});
    document["components"]["securitySchemes"] = json!({
        "bearer": {"type": "http", "scheme": "bearer", "description": "Each route names the lowest role it needs."},
    });
    let error = json!({
        "description": "An error",
        "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Error"}}},
    });
    let paths = document["paths"].as_object_mut().into_iter().flat_map(|paths| paths.values_mut());
    for operation in paths.filter_map(Value::as_object_mut).flat_map(|methods| methods.values_mut()) {
        operation["responses"]["default"] = error.clone();
        for reply in operation["responses"].as_object_mut().into_iter().flat_map(|replies| replies.values_mut()) {
            if let Some(schema) = reply.pointer_mut("/content/application~1json/schema") {
                *schema = json!({"allOf": [schema, {"$ref": "#/components/schemas/Warned"}]});
            }
        }
    }
    document
}
