//! The route on which callers ask where they stand.

use serde_json::{Value, json};

use super::headers::{self, Seconds};
use super::{Code, Decision, Pipeline, Refusal, Verdict};
use crate::base::head::RequestHead;
use crate::policy::Seen;
use crate::reading::Readings;
use crate::store::Applied;

const NO_POLICY: Refusal = Refusal::new(Code::NotFound, "No limit applies to that request");

impl Pipeline {
    /// Makes the claims of the request that the query describes, sent with this request's own headers.
    pub(super) async fn quota(&self, decision: &mut Decision<'_>, is_allowlisted: bool) -> Result<Verdict, Refusal> {
        let asking = decision.request.head;
        if decision.readings.is_preflight {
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
        let readings = Readings::of(&head, decision.snapshot.settings.case_sensitive);
        readings.ambiguity.map_or(Ok(()), Err)?;
        if !is_allowlisted {
            decision.claim_for(Some((&head, &readings)), Seen::Unknown)?;
        }
        decision.limits.retain(|limit| limit.enforces());
        if decision.limits.is_empty() {
            return Err(NO_POLICY);
        }
        self.peek(&mut decision.limits).await.map_err(|_| Refusal::STORE_UNAVAILABLE)?;
        Ok(Verdict::Quota)
    }
}

impl Decision<'_> {
    pub(super) fn quota_body(&self) -> Value {
        let standing = |applied: &Applied<'_>| {
            json!({
                "remainingRequests": applied.remaining(),
                "maxRequests": applied.rule().shown_limit(),
                "nextResetInSeconds": headers::seconds_to_reset(applied),
                "windowDurationMinutes": Seconds(applied.rule().shown_window()).in_minutes(),
            })
        };
        let enforcing = self.limits.iter();
        let tightest = self.headline().or_else(|| enforcing.clone().min_by_key(|applied| applied.remaining()));
        let mut body = tightest.map_or_else(|| json!({}), standing);
        let limits = enforcing.map(|applied| {
            let mut limit = standing(applied);
            limit["policy"] = applied.policy.id.as_str().into();
            limit
        });
        body["limits"] = limits.collect();
        body
    }
}
