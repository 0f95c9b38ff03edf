//! Manual blocks.

use axum::extract::State;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::revocations::{self, Restoration, Revocation};
use super::{Page, date};
use crate::admin::auth::{Principal, Role};
use crate::admin::extract::Input;
use crate::admin::revocations::Chosen;
use crate::admin::route::Route;
use crate::admin::{Admin, ApiError, App, Reply};
use crate::base::clock::DAY;
use crate::base::invalid::Fault;
use crate::base::{clip, dates};
use crate::config::{Diagnostic, Snapshot};
use crate::identity::blocks::{Block, BlockKind};
use crate::identity::clients::Fingerprint;
use crate::identity::jwt;
use crate::pipeline::explain::client_named;

pub fn routes() -> Vec<Route> {
    vec![
        Route::needing(Role::Viewer, routes!(list_blocks)),
        Route::needing(Role::Operator, routes!(place_block)),
        Route::needing(Role::Operator, routes!(lift_block)),
    ]
}

#[derive(Deserialize, ToSchema)]
struct BlockRequest {
    /// An address, a range, an API key or its id, or a client's name
    source: String,
    /// `ip` if absent when placing; when lifting, whichever block has this source
    #[serde(rename = "type")]
    kind: Option<BlockKind>,
    reason: Option<String>,
    /// Such as `100ms` or `2h`, or a number of seconds; until lifted if absent
    #[schema(value_type = Option<String>)]
    duration: Option<Value>,
    /// A date, in place of a duration
    #[serde(alias = "expires")]
    expiry: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct BlockView {
    source: String,
    #[serde(rename = "type")]
    kind: BlockKind,
    reason: String,
    added_date: String,
    expiry: Option<String>,
    added_by: String,
    /// For a key, its client's name
    key_of: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Blocks {
    blocks: Vec<BlockView>,
    revocations: Vec<BlockView>,
}

/// `saved` says whether the change has reached the disk.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum Placed {
    Revocation {
        #[serde(flatten)]
        revocation: Revocation,
        block: BlockView,
    },
    Block {
        success: bool,
        saved: bool,
        block: BlockView,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        warnings: Vec<Diagnostic>,
    },
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum Lifted {
    Revocation(Restoration),
    Block { success: bool, saved: bool },
}

fn shown(app: &Admin, block: &Block) -> BlockView {
    let snapshot = app.config().peek();
    let is_key = matches!(block.kind, BlockKind::ApiKey | BlockKind::RevokedKey);
    let owner = snapshot.clients.keys.get(&Fingerprint::of_key_or_id(&block.source)).filter(|_| is_key);
    BlockView {
        source: block.source.clone(),
        kind: block.kind,
        reason: block.reason.clone(),
        added_date: dates::format(block.added_at),
        expiry: date(block.expires),
        added_by: block.added_by.clone(),
        key_of: owner.map(|key| key.client.name.to_string()),
    }
}

/// Such a block stands all the same, since its client or key may yet come.
fn if_on_nobody(snapshot: &Snapshot, block: &Block) -> Option<Diagnostic> {
    let Block { kind, source, .. } = block;
    let message = match kind {
        BlockKind::ApiKey if !snapshot.clients.keys.contains_key(&Fingerprint::of_key_or_id(source)) => {
            "no client has this key; for a name use the type client"
        }
        BlockKind::Client if !source.starts_with(jwt::NAME_PREFIX) && client_named(snapshot, source).is_none() => {
            "no client has this name; check its spelling and case, and for an address use the type ip"
        }
        _ => return None,
    };
    Some(Diagnostic::about_request(Fault::NoEffect, "source", message.to_owned()))
}

/// The blocks in force, newest first
#[utoipa::path(get, path = "/admin/blocks", params(Page),
    responses((status = 200, body = Blocks, description = "The blocks, and the revocations of keys")))]
async fn list_blocks(State(app): State<App>, Input(page): Input<Page>) -> Reply<Blocks> {
    app.blocking(move |app| {
        let (all, limit) = (app.ledger().in_force(app.now()), page.limit()?);
        let list = |revoked: bool| {
            let wanted = |block: &&Block| {
                (block.kind == BlockKind::RevokedKey) == revoked && page.wants(&[&block.source, &block.reason])
            };
            all.iter().filter(wanted).take(limit).map(|block| shown(app, block)).collect()
        };
        Ok(Json(Blocks { blocks: list(false), revocations: list(true) }))
    })
    .await
}

/// Block an address, a range, a key or a client
#[utoipa::path(post, path = "/admin/blocks", request_body = BlockRequest,
    responses((status = 200, body = Placed, description = "In force")))]
async fn place_block(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<BlockRequest>,
) -> Reply<Placed> {
    let (kind, source) = asked.kind.unwrap_or(BlockKind::Ip).canonical(&asked.source)?;
    let (who, duration) = (who.because(asked.reason), super::duration(asked.duration.as_ref(), 100..=3650 * DAY)?);
    if kind == BlockKind::RevokedKey {
        who.require(Role::Admin)?;
        if duration.is_some() || asked.expiry.as_ref().is_some_and(|expiry| !expiry.is_empty()) {
            return Err(ApiError::bad_request("A revocation has no end; to block a key for a time, use type api_key"));
        }
        return app
            .blocking(move |app| {
                let id = Fingerprint::of_key_or_id(&source);
                let revocation = revocations::revoke(app, &who, &Chosen::key(id))?;
                let block = shown(app, &Block::on_revoked_key(id, &who.name, &who.reason, app.now()));
                Ok(Json(Placed::Revocation { revocation, block }))
            })
            .await;
    }
    app.blocking(move |app| {
        let (now, reason) = (app.now(), clip(&who.reason, 1024).to_owned());
        let block = Block {
            kind,
            source,
            reason,
            added_at: now,
            expires: duration.map(|duration| now + duration).or(super::expiry(asked.expiry.as_deref(), now)?),
            added_by: who.name.clone(),
        };
        let warnings = Vec::from_iter(if_on_nobody(&app.config().snapshot(), &block));
        let saved = app.ledger().impose(vec![block.clone()], now)?;
        app.audit(&who, "block.add", &format!("{} {}", kind.name(), block.source));
        Ok(Json(Placed::Block { success: true, saved, block: shown(app, &block), warnings }))
    })
    .await
}

/// Lift a block
#[utoipa::path(delete, path = "/admin/blocks", request_body = BlockRequest,
    responses((status = 200, body = Lifted, description = "Lifted")))]
async fn lift_block(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<BlockRequest>,
) -> Reply<Lifted> {
    let who = who.because(asked.reason);
    let absent = || ApiError::not_found("There is no such block");
    app.blocking(move |app| {
        if asked.kind == Some(BlockKind::RevokedKey) {
            who.require(Role::Admin)?;
            let id = Fingerprint::of_key_or_id(asked.source.trim());
            if !app.ledger().is_withdrawn(id, app.now()) {
                return Err(absent());
            }
            return Ok(Json(Lifted::Revocation(revocations::restore(app, &who, &Chosen::key(id))?)));
        }
        let kinds = asked.kind.map_or(vec![BlockKind::Ip, BlockKind::Client, BlockKind::ApiKey], |kind| vec![kind]);
        for (kind, source) in kinds.into_iter().filter_map(|kind| kind.canonical(&asked.source).ok()) {
            if let Some(saved) = app.ledger().lift(kind, &source, app.now()) {
                app.audit(&who, "block.remove", &format!("{} {source}", kind.name()));
                return Ok(Json(Lifted::Block { success: true, saved }));
            }
        }
        Err(absent())
    })
    .await
}
