//! The units of one request that wait for its reply.

use std::sync::Arc;

use compact_str::CompactString;

use crate::meter::{Findings, Meter};
use crate::observe::Bill;
use crate::policy::{Cost, Ending, Passed, Settlement, Terms};
use crate::reading::Certainty;
use crate::store::{Amendment, Answers, Applied, Change, Claim, Counters, Receipt};

/// Dropping it settles what is left as a reply that was cut short.
pub struct Reservations {
    counters: Arc<Counters>,
    open: Vec<Reserved>,
    signposts: Vec<Claim>,
    pub bill: Option<Bill>,
    prompt: u64,
    /// Set by the head of the reply, if its body is to be read.
    meter: Option<Box<Meter>>,
    has_head: bool,
    is_error: bool,
    pub bytes_sent: u64,
    bytes_received: u64,
    pub has_ended: bool,
}

/// Units of one limit whose fate the reply decides.
struct Reserved {
    /// Its position among the decision's limits.
    index: usize,
    receipt: Receipt,
    terms: Terms,
    certainty: Certainty,
    /// For the first limit of a policy that has units: its id, and whether it is for particular callers.
    billed_as: Option<(CompactString, bool)>,
}

impl Reservations {
    /// `prompt` is `None` for a request that can use no tokens.
    pub fn new(counters: &Arc<Counters>, limits: &[Applied<'_>], signposts: &[Claim], prompt: Option<u64>) -> Self {
        let reserved = |(index, limit): (usize, &Applied<'_>)| {
            let (Applied { policy, certainty, .. }, terms) = (*limit, &limit.policy.terms);
            let receipt = limit.claim.receipt(&limit.answer)?;
            let is_first = index == 0 || !std::ptr::eq(limits[index - 1].policy, policy);
            (terms.depends_on_reply() && (prompt.is_some() || !terms.counts_tokens())).then(|| Reserved {
                index,
                receipt,
                terms: terms.clone(),
                certainty,
                billed_as: (is_first && terms.has_units()).then(|| (policy.id.as_str().into(), policy.is_override())),
            })
        };
        Self {
            counters: Arc::clone(counters),
            open: limits.iter().enumerate().filter_map(reserved).collect(),
            signposts: signposts.to_vec(),
            bill: None,
            prompt: prompt.unwrap_or(0),
            meter: None,
            has_head: false,
            is_error: false,
            bytes_sent: 0,
            bytes_received: 0,
            has_ended: false,
        }
    }

    pub fn costs(&self) -> impl Iterator<Item = &Cost> {
        self.open.iter().map(|reserved| &reserved.terms.cost)
    }

    pub fn is_settled(&self) -> bool {
        self.open.is_empty()
    }

    pub fn reads_reply(&self) -> bool {
        self.costs().any(|cost| matches!(cost, Cost::Tokens(_) | Cost::Reply(_)))
    }

    /// Settles what the head of the reply decides, once, and brings the decision's `limits` up to date.
    pub async fn settle_by_head(&mut self, ending: Ending<'_>, limits: &mut [Applied<'_>]) {
        if std::mem::replace(&mut self.has_head, true) {
            return;
        }
        let (mut indexes, mut amendments) = (Vec::new(), Vec::new());
        for reserved in std::mem::take(&mut self.open) {
            let amendment = match reserved.terms.settlement(ending, reserved.certainty, reserved.receipt.claim.cost) {
                Settlement::Reset => Some(reserved.receipt.cleared()),
                Settlement::Cost(cost) => self.close(&reserved, cost),
                Settlement::Later => {
                    self.open.push(reserved);
                    continue;
                }
            };
            indexes.extend(amendment.map(|_| reserved.index));
            amendments.extend(amendment);
        }
        if let Ending::Replied { status, fields } = ending {
            let wanted = |cost: &Cost| if let Cost::Reply(path) = cost { Some(path.clone()) } else { None };
            self.meter =
                self.reads_reply().then(|| Box::new(Meter::new(fields, self.costs().filter_map(wanted).collect())));
            self.is_error = status >= 300;
        }
        self.bill.take_if(|_| self.open.is_empty());
        let answers = self.amend(amendments).await;
        for (index, answer) in indexes.into_iter().zip(answers).filter(|(_, answer)| answer.source.is_some()) {
            if let Some(limit) = limits.get_mut(index) {
                limit.answer.standing = answer.standing;
            }
        }
    }

    /// Takes in a piece of the reply's body, and says whether nothing after it can change the cost.
    pub fn read(&mut self, data: &[u8]) -> bool {
        self.bytes_received += data.len() as u64;
        let Some(meter) = &mut self.meter else { return false };
        meter.read(data);
        meter.findings().is_over && !self.costs().any(|cost| *cost == Cost::Bytes)
    }

    /// Settles all that is left, whether or not the result is polled.
    pub fn settle_rest(&mut self) -> impl Future<Output = Answers> + use<> {
        let (meter, nothing) = (self.meter.take(), Findings::default());
        let findings = meter.as_ref().map_or(&nothing, |meter| meter.findings());
        let is_told = !findings.is_deferred && !meter.as_ref().is_some_and(|meter| meter.is_unreadable());
        let passed = Passed {
            findings,
            prompt: self.prompt,
            bytes: self.bytes_sent + self.bytes_received,
            is_whole: (self.has_ended || findings.is_over) && is_told,
            is_error: self.is_error,
        };
        let mut amendments = Vec::new();
        for reserved in std::mem::take(&mut self.open) {
            amendments
                .extend(self.close(&reserved, reserved.terms.cost_in_the_end(&passed, reserved.receipt.claim.cost)));
        }
        self.bill = None;
        self.amend(amendments)
    }

    /// A surcharge gives its counter a new life, so the signposts by which a reset finds it get one too.
    fn amend(&self, mut amendments: Vec<Amendment>) -> impl Future<Output = Answers> + use<> {
        let is_surcharge = |amendment: &&Amendment| matches!(amendment.change, Change::Adjust { cost: 1.., .. });
        if let Some(&Amendment { receipt, .. }) = amendments.iter().find(is_surcharge) {
            let change = Change::Adjust { refund: 0, cost: 1 };
            amendments.extend(
                self.signposts.iter().map(|&claim| Amendment { receipt: Receipt { claim, ..receipt }, change }),
            );
        }
        self.counters.amend(amendments)
    }

    fn close(&mut self, reserved: &Reserved, cost: u64) -> Option<Amendment> {
        if let Some((bill, (policy, is_override))) = self.bill.as_mut().zip(reserved.billed_as.as_ref()) {
            bill.add(policy, *is_override, cost);
        }
        (cost != reserved.receipt.claim.cost).then(|| reserved.receipt.settled_at(cost))
    }
}

impl Drop for Reservations {
    fn drop(&mut self) {
        if !self.is_settled() {
            drop(self.settle_rest());
        }
    }
}
