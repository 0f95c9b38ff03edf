//! Lists, blocks and API keys: whether a caller may call at all.

use super::{Decision, Pipeline, Refusal};
use crate::identity::Caller;
use crate::identity::blocks::BlockKind;
use crate::identity::clients::Fingerprint;
use crate::observe::List;

const UNKNOWN_KEY: Refusal = Refusal::unauthorized("API key not found");

impl Pipeline {
    pub(super) fn check_address(&self, decision: &mut Decision<'_>) -> Result<(), Refusal> {
        if let Some((network, entry)) = decision.snapshot.blocklist.listing(decision.address, decision.now) {
            decision.listed = Some((List::Block, network));
            return Err(Refusal::blocked("ip_blocklist", entry.description.clone()));
        }
        refuse_for(self.shared.blocks.reason(|set| set.on_address(decision.address, decision.now)))
    }

    pub(super) fn check_client(&self, subject: u64, now: u64) -> Result<(), Refusal> {
        refuse_for(self.shared.blocks.reason(|set| set.on_client(subject, now)))
    }

    /// The caller that a well-formed key stands for.
    pub(super) fn by_key<'a>(&self, decision: &mut Decision<'a>, key: &[u8]) -> Result<Caller<'a>, Refusal> {
        let clients = &decision.snapshot.clients;
        let (fingerprint, now) = (Fingerprint::of(key), decision.now);
        let block = |kind| self.shared.blocks.reason(|set| set.on_key(kind, fingerprint, now));
        let client = clients.usable_key(&fingerprint, decision.now);
        if let Some(reason) = block(BlockKind::ApiKey) {
            decision.caller = client.map_or(Caller::Anonymous, |client| Caller::Key(client, fingerprint));
            refuse_for(Some(reason))?;
        }
        if client.is_none() && !clients.keys.contains_key(&fingerprint) {
            decision.unknown_key = Some(fingerprint);
        }
        let client = client.filter(|_| block(BlockKind::RevokedKey).is_none());
        client.map(|client| Caller::Key(client, fingerprint)).ok_or(UNKNOWN_KEY)
    }
}

fn refuse_for(block_reason: Option<String>) -> Result<(), Refusal> {
    block_reason.map_or(Ok(()), |reason| Err(Refusal::blocked("blocked", reason)))
}
