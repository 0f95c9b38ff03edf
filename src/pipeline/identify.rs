//! Who is calling: an API key, else a verified token, else a known range.

use super::{Decision, Intent, Pipeline, Refusal};
use crate::identity::Caller;
use crate::identity::clients::is_well_formed_key;
use crate::reading::credentials;

const MALFORMED_KEY: Refusal = Refusal::unauthorized("Invalid API key format");

impl Pipeline {
    pub(super) async fn identify(&self, decision: &mut Decision<'_>) -> Result<(), Refusal> {
        decision.caller = self.find_caller(decision).await?;
        let snapshot = decision.snapshot;
        match decision.caller.client() {
            Some(client) => self.check_client(client.subject, decision.now),
            None if snapshot.settings.require_identity && !matches!(decision.request.intent, Intent::Replay(_)) => {
                Err(Refusal::unauthorized(if snapshot.jwt.is_some() {
                    "An API key or a valid token is required"
                } else {
                    "API key is required"
                }))
            }
            None => Ok(()),
        }
    }

    async fn find_caller<'a>(&self, decision: &mut Decision<'a>) -> Result<Caller<'a>, Refusal> {
        let (snapshot, fields) = (decision.snapshot, &decision.request.head.fields);
        if let Intent::Explain(Some(client)) | Intent::Replay(Some(client)) = decision.request.intent {
            return Ok(Caller::Named(client));
        }
        let settings = &snapshot.settings;
        if (settings.require_identity || !snapshot.clients.keys.is_empty())
            && let Some(key) = settings.api_key_headers.iter().find_map(|header| credentials::api_key(fields, header))
        {
            return if is_well_formed_key(key) { self.by_key(decision, key) } else { Err(MALFORMED_KEY) };
        }
        if snapshot.jwt.is_some()
            && let Some(text) = credentials::token(fields)?
            && let Some(caller) = self.by_token(decision, &text).await
        {
            return Ok(caller);
        }
        let range = snapshot.clients.ranges.narrowest(decision.address, |_| true);
        Ok(range.map_or(Caller::Anonymous, |(_, client)| Caller::Range(client)))
    }
}
