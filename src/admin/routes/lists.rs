//! The allowlist and the blocklist.

use axum::extract::State;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{Changed, Page, changed, date};
use crate::admin::auth::{Principal, Role};
use crate::admin::extract::Input;
use crate::admin::route::Route;
use crate::admin::{ApiResult, App, Reply};
use crate::config::records::{Provenance, Topic};
use crate::config::{FileKind, Snapshot};
use crate::identity::networks;
use crate::observe::{List, Records};

pub fn routes() -> Vec<Route> {
    vec![
        Route::needing(Role::Viewer, routes!(both_lists)),
        Route::needing(Role::Operator, routes!(allow)),
        Route::needing(Role::Operator, routes!(disallow)),
        Route::needing(Role::Operator, routes!(block)),
        Route::needing(Role::Operator, routes!(unblock)),
    ]
}

#[derive(Deserialize, ToSchema)]
struct ListChange {
    /// An address or a range; `ip_or_cidr` is another name for it
    #[serde(alias = "ip_or_cidr", alias = "ipOrCidr")]
    ip: String,
    #[serde(default)]
    description: String,
    /// The date from which the entry no longer applies
    expires: Option<String>,
    /// For the audit trail; the description if absent
    reason: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct EntryView {
    ip: String,
    description: String,
    added_date: String,
    expires: Option<String>,
    hits: u64,
    source: Provenance,
}

#[derive(Serialize, ToSchema)]
struct ListView {
    entries: Vec<EntryView>,
    total: usize,
}

#[derive(Serialize, ToSchema)]
struct Lists {
    allowlist: ListView,
    blocklist: ListView,
}

/// The most often hit first, then the most recently added.
pub(super) fn entries(snapshot: &Snapshot, records: &Records, list: List, page: &Page) -> ApiResult<Vec<EntryView>> {
    let entries = if list == List::Allow { &snapshot.allowlist } else { &snapshot.blocklist }.entries().iter().rev();
    let wanted = entries
        .filter(|(network, entry)| page.search.is_none() || page.wants(&[&network.to_string(), &entry.description]));
    let mut counted: Vec<_> = wanted
        .map(|(network, entry)| (records.totals.list_hits.get(&(list, *network)).unwrap_or(&0), network, entry))
        .collect();
    counted.sort_by_key(|(hits, ..)| std::cmp::Reverse(**hits));
    let topic = if list == List::Allow { Topic::Allowlist } else { Topic::Blocklist };
    let shown = counted.into_iter().take(page.limit()?).map(|(hits, network, entry)| EntryView {
        ip: networks::format(*network),
        description: entry.description.clone(),
        added_date: entry.added_date.clone(),
        expires: date(entry.expires),
        hits: *hits,
        source: snapshot.source_of(topic, &networks::format(*network)),
    });
    Ok(shown.collect())
}

/// Both lists, with each entry's hits
#[utoipa::path(get, path = "/admin/lists", params(Page),
    responses((status = 200, body = Lists, description = "The lists")))]
async fn both_lists(State(app): State<App>, Input(page): Input<Page>) -> Reply<Lists> {
    app.blocking(move |app| {
        let (snapshot, records) = (app.config().snapshot(), app.records());
        let (allowed, blocked) =
            (entries(&snapshot, &records, List::Allow, &page)?, entries(&snapshot, &records, List::Block, &page)?);
        Ok(Json(Lists {
            allowlist: ListView { entries: allowed, total: snapshot.allowlist.entries().len() },
            blocklist: ListView { entries: blocked, total: snapshot.blocklist.entries().len() },
        }))
    })
    .await
}

async fn change(app: App, who: Principal, list: FileKind, action: &'static str, asked: ListChange) -> Reply<Changed> {
    let (network, now) = (networks::parse(asked.ip.trim())?, app.now());
    let expires = super::expiry(asked.expires.as_deref(), now)?;
    let who = who.because(Some(asked.description.clone())).because(asked.reason);
    let edit = app.edit(who, (action, networks::format(network)), move |draft| match action.ends_with(".add") {
        true => draft.add_to_list(list, network, asked.description.trim(), expires, now),
        false => draft.remove_from_list(list, network),
    });
    edit.await.and_then(|()| changed(&app))
}

/// Add to the allowlist
#[utoipa::path(post, path = "/admin/allowlist/add", request_body = ListChange,
    responses((status = 200, body = Changed, description = "On disk and in force")))]
async fn allow(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<ListChange>,
) -> Reply<Changed> {
    change(app, who, FileKind::Allowlist, "allowlist.add", asked).await
}

/// Remove from the allowlist
#[utoipa::path(delete, path = "/admin/allowlist/remove", request_body = ListChange,
    responses((status = 200, body = Changed, description = "On disk and in force")))]
async fn disallow(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<ListChange>,
) -> Reply<Changed> {
    change(app, who, FileKind::Allowlist, "allowlist.remove", asked).await
}

/// Add to the blocklist
#[utoipa::path(post, path = "/admin/blocklist/add", request_body = ListChange,
    responses((status = 200, body = Changed, description = "On disk and in force")))]
async fn block(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<ListChange>,
) -> Reply<Changed> {
    change(app, who, FileKind::Blocklist, "blocklist.add", asked).await
}

/// Remove from the blocklist
#[utoipa::path(delete, path = "/admin/blocklist/remove", request_body = ListChange,
    responses((status = 200, body = Changed, description = "On disk and in force")))]
async fn unblock(
    State(app): State<App>,
    Extension(who): Extension<Principal>,
    Input(asked): Input<ListChange>,
) -> Reply<Changed> {
    change(app, who, FileKind::Blocklist, "blocklist.remove", asked).await
}
