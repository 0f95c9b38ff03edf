//! Who is calling: an API key, else a verified token, else a known range.

use super::{Decision, Intent, Pipeline, Refusal};
use crate::identity::clients::is_well_formed_key;
use crate::identity::{Caller, bearer};
use crate::message::Known;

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
        let mut lines = fields.named(&settings.api_key_header).map(<[u8]>::trim_ascii);
        if let Some(line) = lines.next().filter(|_| settings.require_identity || !snapshot.clients.keys.is_empty()) {
            let key = if settings.api_key_header == "authorization" { bearer(line).unwrap_or(line) } else { line };
            if !is_well_formed_key(key) || lines.any(|other| other != line) {
                return Err(MALFORMED_KEY);
            }
            return self.by_key(decision, key);
        }
        let mut lines = fields.all(Known::Authorization);
        // With two, the backend might go by the one that we did not count.
        if let Some(text) = lines.next().filter(|_| lines.next().is_none()).and_then(bearer)
            && let Some(caller) = self.by_token(decision, text).await
        {
            return Ok(caller);
        }
        let range = snapshot.clients.ranges.narrowest(decision.address, |_| true);
        Ok(range.map_or(Caller::Anonymous, |(_, client)| Caller::Range(client)))
    }
}
