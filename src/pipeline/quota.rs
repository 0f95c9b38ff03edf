//! The route on which callers ask where they stand.

use serde_json::{Value, json};

use super::headers::{self, Seconds};
use super::{Code, Decision, Pipeline, Refusal, Verdict};
use crate::message::RequestHead;
use crate::policy::path;
use crate::store::Claim;

const NO_POLICY: Refusal = Refusal::new(Code::NotFound, "No limit applies to that request");

impl Pipeline {
    /// Makes the claims of the request that the query describes, sent with this request's own headers.
    pub(super) async fn quota(&self, decision: &mut Decision<'_>, is_allowlisted: bool) -> Result<Verdict, Refusal> {
        let asking = decision.request.head;
        if asking.is_preflight() {
            return Ok(Verdict::Quota);
        }
        let parameter = |name| {
            let mut pairs = form_urlencoded::parse(asking.query().unwrap_or("").as_bytes());
            pairs.find(|(key, _)| key == name).map(|(_, value)| value)
        };
        let described = RequestHead::described(
            &parameter("method").unwrap_or("GET".into()),
            &parameter("path").unwrap_or("/".into()),
        );
        let described = described.map_err(|invalid| Refusal::bad_request("").because(invalid.to_string()))?;
        let head = RequestHead { fields: asking.fields.clone(), ..described };
        let readings = path::readings(head.path(), decision.snapshot.settings.case_sensitive);
        if !is_allowlisted {
            decision.claim_for(&head, Some(&readings), Some(b""))?;
        }
        if !decision.claims.iter().any(Claim::enforces) {
            return Err(NO_POLICY);
        }
        self.counters.peek(&mut decision.claims, decision.now).await.map_err(|_| Refusal::STORE_UNAVAILABLE)?;
        Ok(Verdict::Quota)
    }
}

impl Decision<'_> {
    pub(super) fn quota_body(&self) -> Value {
        let standing = |claim: &Claim| {
            json!({
                "remainingRequests": claim.remaining(),
                "maxRequests": claim.rule.shown_limit(),
                "nextResetInSeconds": headers::seconds_to_reset(claim),
                "windowDurationMinutes": Seconds(claim.rule.shown_window()).in_minutes(),
            })
        };
        let enforcing = self.limits().filter(|(_, claim)| claim.enforces());
        let tightest = self.headline().or_else(|| enforcing.clone().min_by_key(|(_, claim)| claim.remaining()));
        let mut body = tightest.map_or_else(|| json!({}), |(_, claim)| standing(claim));
        let limits = enforcing.map(|(policy, claim)| {
            let mut limit = standing(claim);
            limit["policy"] = policy.id.as_str().into();
            limit
        });
        body["limits"] = limits.collect();
        body
    }
}
