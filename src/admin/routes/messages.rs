//! The texts of refusals.

use axum::extract::State;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::counters::Reason;
use crate::admin::auth::{Principal, Role};
use crate::admin::extract::{Input, Name};
use crate::admin::route::Route;
use crate::admin::{ApiError, App, Reply};
use crate::base::invalid::{not_a, quoted};
use crate::config::records::{Provenance, Topic};

pub fn routes() -> Vec<Route> {
    vec![
        Route::needing(Role::Viewer, routes!(get_message)),
        Route::needing(Role::Admin, routes!(put_message)),
        Route::needing(Role::Admin, routes!(reset_message)),
        Route::needing(Role::Admin, routes!(put_contact_email)),
    ]
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct MessageView {
    block_type: String,
    message_template: String,
    description: String,
    body_template: Option<String>,
    content_type: String,
    is_custom: bool,
    source: Provenance,
    contact_email: String,
}

/// A refusal's template
#[utoipa::path(get, path = "/admin/error-messages/{type}", params(("type" = String, Path)),
    responses((status = 200, body = MessageView, description = "The template")))]
async fn get_message(State(app): State<App>, Name(kind): Name) -> Reply<MessageView> {
    let (snapshot, kind) = (app.config().snapshot(), kind.to_lowercase());
    let is_named = || snapshot.policies.all().any(|policy| policy.message.as_ref() == Some(&kind));
    if !snapshot.messages.by_type.contains_key(&kind) && !is_named() {
        return Err(ApiError::not_found(format!("There is no message type {}", quoted(&kind))));
    }
    Ok(shown(&app, &kind))
}

fn shown(app: &App, kind: &str) -> Json<MessageView> {
    let snapshot = app.config().peek();
    let message = snapshot.messages.get(kind);
    Json(MessageView {
        block_type: kind.to_owned(),
        message_template: message.text.text.clone(),
        description: message.description.clone(),
        body_template: message.body.as_ref().map(|body| body.text.clone()),
        content_type: message.content_type.clone(),
        is_custom: message.is_custom,
        source: snapshot.source_of(Topic::Message, kind),
        contact_email: snapshot.settings.contact_email.clone(),
    })
}

/// Fields that are absent stay as they are.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct MessageRequest {
    #[serde(alias = "message_template")]
    message_template: String,
    description: Option<String>,
    body_template: Option<String>,
    content_type: Option<String>,
    reason: Option<String>,
}

/// Set a refusal's template
#[utoipa::path(put, path = "/admin/error-messages/{type}", params(("type" = String, Path)),
    request_body = MessageRequest, responses((status = 200, body = MessageView, description = "The template as it now is")))]
async fn put_message(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Name(kind): Name,
    Input(asked): Input<MessageRequest>,
) -> Reply<MessageView> {
    let fields = [
        ("message_template", Some(asked.message_template)),
        ("description", asked.description),
        ("body_template", asked.body_template),
        ("content_type", asked.content_type),
    ];
    let values = fields.into_iter().filter_map(|(column, text)| Some((column, text?))).collect();
    set(app, who.because(asked.reason), &kind, Some(values)).await
}

/// Go back to the built-in text
#[utoipa::path(post, path = "/admin/error-messages/{type}/reset", params(("type" = String, Path)),
    request_body = Option<Reason>, responses((status = 200, body = MessageView, description = "The template as it now is")))]
async fn reset_message(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Name(kind): Name,
    Input(why): Input<Reason>,
) -> Reply<MessageView> {
    set(app, who.because(why.reason), &kind, None).await
}

async fn set(
    app: App,
    who: Principal,
    kind: &str,
    values: Option<crate::config::format::Values>,
) -> Reply<MessageView> {
    let (kind, action) = (kind.trim().to_lowercase(), if values.is_some() { "message.set" } else { "message.reset" });
    let edited = kind.clone();
    app.edit(who, (action, kind.clone()), move |draft| draft.set_message(&edited, values.as_ref())).await?;
    Ok(shown(&app, &kind))
}

#[derive(Deserialize, ToSchema)]
struct ContactRequest {
    email: String,
    reason: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Contact {
    success: bool,
    contact_email: String,
}

/// Set what `{{contactEmail}}` stands for
#[utoipa::path(put, path = "/admin/error-messages/contact-email", request_body = ContactRequest,
    responses((status = 200, body = Contact, description = "In force")))]
async fn put_contact_email(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<ContactRequest>,
) -> Reply<Contact> {
    let email = asked.email.trim().to_owned();
    let has_parts = email.split_once('@').is_some_and(|(user, domain)| !user.is_empty() && !domain.is_empty());
    if !has_parts || email.len() > 254 || email.contains(|c: char| c.is_whitespace() || c.is_control()) {
        return Err(not_a(&email, "an email address", "write it like help@example.com").into());
    }
    let body = Contact { success: true, contact_email: email.clone() };
    app.edit(who.because(asked.reason), ("contact_email.set", email.clone()), move |draft| {
        draft.set_contact_email(&email)
    })
    .await?;
    Ok(Json(body))
}
