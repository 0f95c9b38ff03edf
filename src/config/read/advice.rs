//! Warnings about a configuration that is valid but probably not what its writer meant.

use std::collections::HashSet;
use std::hash::BuildHasher;

use crate::base::Map;
use crate::base::background::give_way;
use crate::base::invalid::{Fault, quoted};
use crate::config::{FileKind, Report, Severity, Snapshot};
use crate::identity::clients::column_name;
use crate::identity::jwt;
use crate::policy::{LimitFrom, Matcher, Mode, OnMissing, Origin, Policy};

pub fn give(snapshot: &Snapshot, report: &Report) {
    let settings_file = snapshot.path(FileKind::Settings).map(|path| path.display().to_string()).unwrap_or_default();
    let warn = |policy: &Policy, field, invalid| match &policy.origin {
        Origin::Written { file, line } => report.add(Severity::Warning, file, *line, field, invalid),
        _ => report.add(Severity::Warning, &settings_file, 1, "tiers", invalid),
    };
    let never_wins = |policy: &Policy, cause: String, remedy: &str| {
        warn(
            policy,
            "",
            Fault::UnreachablePolicy.because(format!("{} can never win: {cause}", quoted(&policy.id)), remedy),
        );
    };
    for policy in snapshot.policies.all() {
        if policy
            .limits
            .iter()
            .any(|limit| (1..policy.terms.upfront_cost(None, &limit.rule)).contains(&limit.rule.capacity))
        {
            warn(
                policy,
                "cost",
                Fault::NeverAdmits
                    .because("one request costs more than the limit holds", "raise the limit, or lower the cost"),
            );
        }
        let types = &snapshot.messages.by_type;
        if let Some(kind) = policy.message.as_ref().filter(|kind| !types.contains_key(*kind)) {
            let cause = format!("no message has the type {}, so the built-in text is used", quoted(kind));
            warn(
                policy,
                "message",
                Fault::UnknownField.because(cause, "add it to the messages file, or mend the name"),
            );
        }
    }
    each_limit_column(snapshot, |policy, column| {
        let clients_file = snapshot.path(FileKind::Clients).map(|path| path.display().to_string());
        report.withdraw_warnings(|one| {
            one.fault == Fault::UnknownField
                && Some(&one.file) == clients_file.as_ref()
                && column_name(&one.field) == column
        });
        if !snapshot.clients.all().any(|client| client.number(column).is_some()) {
            let cause = format!("no client has a number under {}, so all get the policy's limit", quoted(column));
            warn(policy, "limit_from", Fault::UnknownField.because(cause, "add that column to the clients file"));
        }
    });
    let mut tiers_in_use: HashSet<_> = snapshot.clients.all().map(|client| client.tier).collect();
    tiers_in_use.extend(snapshot.jwt.as_ref().map(|jwt| jwt.default_tier));
    each_outranked(snapshot.policies.all(), |policy, winner| {
        if policy.origin != Origin::Tier || tiers_in_use.contains(&policy.matcher.tier) {
            let cause = format!("{} outranks it for every request", quoted(&winner.id));
            never_wins(policy, cause, "put one of them in another layer so that both apply");
        }
    });
    each_for_nobody(snapshot, |policy, what| {
        never_wins(policy, format!("no client has its {what}"), "check the spelling");
    });

    let limits_strangers = |policy: &Policy| {
        let Matcher { endpoint, client, api_key, network, tier, .. } = &policy.matcher;
        let for_anyone =
            client.is_none() && api_key.is_none() && network.is_none() && tier.is_none() && policy.when.is_empty();
        for_anyone && policy.mode == Mode::Enforce && endpoint.as_ref().is_none_or(|pattern| pattern.wildcard)
    };
    let clients_are_limited = tiers_in_use.iter().any(Option::is_some);
    if clients_are_limited && !snapshot.settings.require_identity && !snapshot.policies.all().any(limits_strangers) {
        let cause = "clients are limited, but a caller who leaves out the key is not";
        let invalid =
            Fault::AnonymousUnlimited.because(cause, "set require_identity = true, or add a policy with only a limit");
        report.add(Severity::Warning, &settings_file, 1, "identity.require_identity", invalid);
    }
}

/// Each column of the clients file that limits are taken from, with the first policy that does.
fn each_limit_column(snapshot: &Snapshot, mut found: impl FnMut(&Policy, &str)) {
    let mut seen = HashSet::new();
    for policy in snapshot.policies.all() {
        if let Some(LimitFrom::Column(column)) = policy.limit_from()
            && seen.insert(column)
        {
            found(policy, column);
        }
    }
}

/// Finds policies that come after one whose conditions are the same as theirs or fewer.
fn each_outranked<'p>(ranked: impl Iterator<Item = &'p Policy>, mut found: impl FnMut(&'p Policy, &'p Policy)) {
    let hasher = foldhash::quality::FixedState::default();
    let mut winners: Map<u64, &Policy> = Map::default();
    for policy in ranked {
        give_way();
        let Matcher { endpoint, methods, hosts, client, api_key, network, tier } = &policy.matcher;
        let conditions = [
            endpoint
                .as_ref()
                .map(|pattern| pattern.shape())
                .filter(|shape| shape != "/*")
                .map(|shape| hasher.hash_one((0, shape))),
            (!methods.is_empty()).then(|| hasher.hash_one((1, methods))),
            (!hosts.is_empty()).then(|| hasher.hash_one((2, hosts))),
            client.as_ref().map(|client| hasher.hash_one((3, client.subject))),
            api_key.map(|key| hasher.hash_one((4, key))),
            network.map(|network| hasher.hash_one((5, network))),
            tier.map(|tier| hasher.hash_one((6, tier))),
            (!policy.when.is_empty()).then(|| hasher.hash_one((7, &policy.when))),
        ];
        // The last of these has every condition.
        let mut subsets = vec![hasher.hash_one((&policy.layer, policy.mode))];
        for condition in conditions.into_iter().flatten() {
            subsets.extend(subsets.clone().into_iter().map(|subset| subset ^ condition));
        }
        // It can still win a preflight, which policies that name no method do not match.
        let names_options = methods.iter().any(|method| method == "OPTIONS");
        match subsets.iter().find_map(|subset| winners.get(subset)).filter(|_| !names_options) {
            Some(winner) => found(policy, winner),
            None if policy.on_missing == OnMissing::Skip => {}
            None => winners.extend(subsets.last().map(|all| (*all, policy))),
        }
    }
}

fn each_for_nobody<'p>(snapshot: &'p Snapshot, mut found: impl FnMut(&'p Policy, &str)) {
    for policy in snapshot.policies.all() {
        let client = policy.matcher.client.as_ref().filter(|client| !client.name.starts_with(jwt::NAME_PREFIX));
        if client.is_some_and(|client| snapshot.clients.with_subject(client.subject).is_none()) {
            found(policy, "name");
        }
        if policy.matcher.api_key.is_some_and(|key| !snapshot.clients.keys.contains_key(&key)) {
            found(policy, "key");
        }
    }
}
