//! `gateway explain`.

use std::io::{self, Write};

use super::arguments::Explain;
use super::table::{self, printable};
use crate::base::clock::Clock;
use crate::config::records::{self, Provenance};
use crate::daemon::control_runtime;
use crate::pipeline::explain::{Explanation, Question};
use crate::pipeline::{Pipeline, Shared};

pub fn run(arguments: Explain, out: &mut impl Write) -> anyhow::Result<()> {
    let Explain { files, method, path, ip, headers, body, client, json } = arguments;
    let (snapshot, shared) = (files.load()?, Shared::detached(Clock::system()));
    shared.ledger.read(super::state_dir(&snapshot), shared.clock.now());
    let question = Question { method, path, ip, headers, body, client };
    let explanation = control_runtime()?.block_on(async {
        if question.headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("authorization"))
            && let Err(error) = shared.key_set.refresh(&snapshot.settings).await
        {
            tracing::warn!("cannot fetch jwks_url: {error:#}");
        }
        Pipeline::new(shared).await.explain(&snapshot, &question, false).await
    })?;
    if json { super::write_json(out, &explanation) } else { Ok(write(out, &explanation)?) }
}

fn write(out: &mut impl Write, found: &Explanation) -> io::Result<()> {
    let status = found.status.map(|status| format!(" ({status})")).unwrap_or_default();
    writeln!(out, "{}{status}: {}\n", found.decision.to_uppercase(), printable(&found.reason))?;
    let tier = found.tier.as_ref().map(|tier| format!(", tier {tier}")).unwrap_or_default();
    let recorded = |is_so: bool| if is_so { ", from a fleet record" } else { "" };
    let origin = recorded(found.key_source == Some(Provenance::Record));
    let facts = [
        ["client".to_owned(), format!("{} (by {}{tier}{origin})", found.client, found.identified_by)],
        ["address".to_owned(), found.address.to_string()],
        ["path".to_owned(), found.paths.join("  or  ")],
    ];
    let route = found
        .route
        .iter()
        .map(|route| ["route".to_owned(), format!("{}, to {}", route.name, route.upstreams.join(", "))]);
    let lists = found.lists.iter().map(|hit| {
        [
            hit.list.to_owned(),
            format!("{}  {}{}", hit.entry, hit.description, recorded(hit.source == Provenance::Record)),
        ]
    });
    table::write(out, "", facts.into_iter().chain(route).chain(lists))?;
    for layer in &found.layers {
        writeln!(out, "\nlayer {}", printable(&layer.layer))?;
        let rows = layer.candidates.iter().map(|candidate| {
            let mark = match (candidate.won, candidate.shadow) {
                (true, false) => "applies",
                (true, true) => "shadow",
                (false, _) => "-",
            };
            let (score, limit) =
                (format!("score {}", candidate.score), format!("{} per {}", candidate.limit, candidate.per));
            [
                mark.to_owned(),
                candidate.policy.clone(),
                score,
                limit,
                candidate.reason.clone() + recorded(records::is_label(&candidate.source)),
            ]
        });
        table::write(out, "  ", rows)?;
    }
    Ok(())
}
