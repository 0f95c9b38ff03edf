//! A request's steps, from address to verdict. Proxying, decision mode, quota, explain and replay all come here.

mod access;
mod charge;
mod count;
mod decision;
pub mod explain;
mod headers;
mod identify;
mod joint;
mod key_set;
mod quota;
mod refusal;
mod reply;
mod reservation;
pub mod reset;
mod route;
mod signature;
pub mod standing;
mod token;
mod waiting;

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
pub use charge::Charge;
pub use decision::{Decision, Verdict};
pub use headers::seconds_to_reset;
pub use key_set::KeySet;
use parking_lot::Mutex;
pub use refusal::{Code, Refusal};
pub use reply::Reply;
pub use waiting::Queues;

use crate::base::clock::Clock;
use crate::base::head::RequestHead;
use crate::identity::clients::Client;
use crate::identity::jwt::TokenCache;
use crate::observe::List;
use crate::store::{Counters, Ledger, Store};

/// What every thread's pipeline shares.
#[derive(Clone)]
pub struct Shared {
    pub store: Arc<Store>,
    pub ledger: Arc<Ledger>,
    pub key_set: Arc<KeySet>,
    pub queues: Arc<Queues>,
    pub clock: Clock,
}

impl Shared {
    /// With counters of its own in memory, so that it touches nothing live.
    pub fn detached(clock: Clock) -> Self {
        Self {
            store: Store::scratch(&clock),
            ledger: Arc::default(),
            key_set: Arc::default(),
            queues: Arc::default(),
            clock,
        }
    }
}

/// One for each runtime.
pub struct Pipeline {
    pub shared: Shared,
    pub counters: Arc<Counters>,
    tokens: Mutex<TokenCache>,
}

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub head: &'a RequestHead,
    pub peer: IpAddr,
    /// Whether it came over TLS.
    pub secure: bool,
    pub intent: Intent<'a>,
}

#[derive(Clone, Copy)]
pub enum Intent<'a> {
    Serve,
    /// Charges nothing. The caller may be named, for an operator who does not hold the key.
    Explain(Option<&'a Client>),
    /// A logged request, whose credentials are not there to check again.
    Replay(Option<&'a Client>),
}

/// A request's body, read only if a policy or a signature needs it.
pub trait Body {
    /// The whole body, the same each time, or a refusal if it is longer than `limit` or never arrives.
    fn whole(&mut self, limit: usize) -> impl Future<Output = Result<Bytes, Refusal>>;

    /// The same if it can be had without the caller noticing, and otherwise `None`. It changes nothing for the request.
    fn glimpse(&mut self, limit: usize) -> impl Future<Output = Option<Bytes>>;

    /// Ready when its sender has left.
    fn abandoned(&self) -> impl Future<Output = ()> {
        std::future::pending()
    }
}

impl Body for Bytes {
    async fn whole(&mut self, limit: usize) -> Result<Bytes, Refusal> {
        if self.len() <= limit { Ok(self.clone()) } else { Err(Refusal::TOO_LARGE) }
    }

    async fn glimpse(&mut self, limit: usize) -> Option<Bytes> {
        self.whole(limit).await.ok()
    }
}

impl Pipeline {
    pub async fn new(shared: Shared) -> Self {
        Self { counters: Arc::new(shared.store.counters().await), shared, tokens: Mutex::default() }
    }

    /// Fills in a fresh decision. It is large, so the caller says where it lives. It is safe to cancel at any await.
    pub async fn decide(&self, decision: &mut Decision<'_>, body: &mut impl Body) {
        let verdict = match self.steps(decision, body).await {
            Ok(None) => self.count(decision, body).await,
            Ok(Some(verdict)) => Ok(verdict),
            Err(refusal) => Err(refusal),
        };
        decision.verdict = verdict.unwrap_or_else(Verdict::Refused);
    }

    /// Every step before counting. `None` leaves the verdict to the decision's limits.
    async fn steps(&self, decision: &mut Decision<'_>, body: &mut impl Body) -> Result<Option<Verdict>, Refusal> {
        if decision.asks_for_health() {
            return Ok(Some(Verdict::Healthy));
        }
        self.check_address(decision)?;
        decision.check_readings()?;
        if !decision.readings.is_preflight {
            self.identify(decision).await?;
            if self.must_be_signed(decision) {
                Box::pin(self.check_signature(decision, body)).await?;
            }
        }
        let allowlisted = decision.snapshot.allowlist.listing(decision.address, decision.now);
        if decision.asks_for_quota() {
            return Box::pin(self.quota(decision, allowlisted.is_some())).await.map(Some);
        }
        decision.find_route()?;
        if let Some((network, _)) = allowlisted {
            decision.listed = Some((List::Allow, network));
            return Ok(Some(Verdict::Allowlisted));
        }
        self.select(decision, body).await?;
        Ok(None)
    }
}
