//! Lists, blocks and API keys: whether a caller may call at all.

use super::{Decision, Pipeline, Refusal};
use crate::config::Snapshot;
use crate::identity::Caller;
use crate::identity::blocks::{Block, BlockSet};
use crate::identity::clients::{Client, Fingerprint, SigningSecret};
use crate::observe::List;

const UNKNOWN_KEY: Refusal = Refusal::unauthorized("API key not found");

impl Pipeline {
    pub(super) fn check_address(&self, decision: &mut Decision<'_>) -> Result<(), Refusal> {
        if let Some((network, entry)) = decision.snapshot.blocklist.listing(decision.address, decision.now) {
            decision.listed = Some((List::Block, network));
            return Err(Refusal::blocked("ip_blocklist", entry.description.clone()));
        }
        let (snapshot, address, now) = (decision.snapshot, decision.address, decision.now);
        // A ban covers the offender's whole prefix, which may hold neighbours that the operator has vouched for.
        let is_spared =
            || snapshot.settings.address.trusts(address) || snapshot.allowlist.listing(address, now).is_some();
        self.refuse_for(|set| {
            set.on_address(address, now).or_else(|| set.ban_on(address, now).filter(|_| !is_spared()))
        })
    }

    pub(super) fn check_client(&self, subject: u64, now: u64) -> Result<(), Refusal> {
        self.refuse_for(|set| set.on_client(subject, now))
    }

    /// The caller that a well-formed key stands for.
    pub(super) fn by_key<'a>(&self, decision: &mut Decision<'a>, key: &[u8]) -> Result<Caller<'a>, Refusal> {
        let clients = &decision.snapshot.clients;
        let (fingerprint, now) = (Fingerprint::of(key), decision.now);
        let client = clients.usable_key(&fingerprint, decision.now);
        if let Err(refusal) = self.refuse_for(|set| set.on_key(fingerprint, now)) {
            decision.caller = client.map_or(Caller::Anonymous, |client| Caller::Key(client, fingerprint));
            return Err(refusal);
        }
        let is_withdrawn = || self.shared.ledger.is_withdrawn(fingerprint, now);
        if let Some(client) = client.filter(|_| !is_withdrawn()) {
            return Ok(Caller::Key(client, fingerprint));
        }
        match clients.keys.get(&fingerprint) {
            None => decision.unknown_key = Some(fingerprint),
            Some(key) if key.expires <= now => decision.dead_key = Some((&key.client, "The key has expired")),
            Some(key) => decision.dead_key = Some((&key.client, "The key is revoked or inactive")),
        }
        Err(UNKNOWN_KEY)
    }

    pub(super) fn must_be_signed(&self, decision: &Decision<'_>) -> bool {
        let signs = |client| self.signing_secrets(decision.snapshot, client, decision.now).next().is_some();
        !matches!(decision.caller, Caller::Named(_)) && decision.caller.client().is_some_and(signs)
    }

    /// Without those of withdrawn keys, as if their rows were inactive.
    pub(super) fn signing_secrets<'a>(
        &'a self,
        snapshot: &'a Snapshot,
        client: &Client,
        now: u64,
    ) -> impl Iterator<Item = &'a SigningSecret> + Clone + use<'a> {
        let secrets = snapshot.clients.signing_secrets.get(&client.subject).into_iter().flatten();
        secrets.filter(move |secret| !self.shared.ledger.is_withdrawn(secret.key, now))
    }

    fn refuse_for(&self, find: impl FnOnce(&BlockSet) -> Option<&Block>) -> Result<(), Refusal> {
        let reason = self.shared.ledger.look(|set| Some(find(set)?.reason.clone()));
        reason.map_or(Ok(()), |reason| Err(Refusal::blocked("blocked", reason)))
    }
}
