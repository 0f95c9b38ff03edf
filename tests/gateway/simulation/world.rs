//! The gateway beside its model, and the judging of each request.

use std::collections::HashSet;

use fastrand::Rng;
use gateway::config::{Snapshot, read};
use gateway::limit::Algorithm;
use gateway::pipeline::{Charge, Decision, Intent, Request, Verdict};
use gateway::policy::Ending;
use http::HeaderMap;

use super::model::{Bound, Model, Name};
use super::node::{Cable, Node};
use super::plan::{self, OWN_LIMIT, Row, pick};
use super::traffic::Call;
use crate::support::{Redis, SECOND, Site};

const TRACE_SHOWN: usize = 25;

pub struct World {
    pub rng: Rng,
    pub site: Site,
    pub rows: Vec<Row>,
    pub snapshot: Snapshot,
    /// The paths that have a route of their own, and whether the rest has an upstream.
    pub routes: (&'static [&'static str], bool),
    /// The last one serves. The others have been taken over, and only finish their requests.
    pub nodes: Vec<Node>,
    pub cable: Option<Cable>,
    pub model: Model,
    /// The time that has really passed, whatever the clock says.
    pub now: u64,
    pub flights: Vec<Flight>,
    pub blocked: HashSet<&'static str>,
    pub revoked: HashSet<&'static str>,
    pub trace: Vec<String>,
}

/// An admitted request that waits for its reply.
pub struct Flight {
    pub began: u64,
    pub node: usize,
    charge: Charge,
    owed: Vec<(Expected, usize)>,
}

/// A counter that a request should meet.
#[derive(Clone, Debug)]
pub struct Expected {
    pub row: Row,
    pub bound: Bound,
    pub name: Name,
    pub upfront: u64,
    may_refund: bool,
    may_reset: bool,
}

/// What the pipeline made of a request.
pub struct Outcome {
    pub status: u16,
    pub retry_after: u64,
    /// For each limit: its policy and window, the units in use, whether it fitted, and whether it was charged.
    limits: Vec<(String, u64, u64, bool, bool)>,
    charge: Charge,
}

impl Outcome {
    fn of(decision: &mut Decision<'_>) -> Self {
        let limits = decision.limits.iter().filter(|limit| limit.is_counted()).map(|limit| {
            let (standing, window) = (limit.standing(), limit.rule().window.millis());
            (limit.policy.id.clone(), window, standing.used, standing.fits, limit.answer.charged_at.is_some())
        });
        Self {
            status: if let Verdict::Refused(refusal) = &decision.verdict { refusal.status } else { 200 },
            retry_after: decision.headline().map_or(0, |limit| limit.standing().wait.max(1).div_ceil(SECOND)),
            limits: limits.collect(),
            charge: std::mem::take(&mut decision.charge),
        }
    }
}

impl World {
    pub async fn new(seed: u64, redis: Option<&Redis>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let rows: Vec<Row> = (0..rng.usize(1..6)).map(|number| Row::draw(&mut rng, number)).collect();
        let mut site = Site::new("[tiers]\nany = {}").policies(&plan::table(&rows)).set("store.max_keys", 3000);
        site = site
            .file("clients.csv", format!("api_key,client_name,tier,own\nacme,acme,any,{OWN_LIMIT}\nshop,shop,any,\n"));
        let mut cable = None;
        if let Some(redis) = redis {
            redis.query::<()>("FLUSHALL");
            site = site.on_url(&format!("redis://127.0.0.1:{}", cable.insert(Cable::to(redis).await).port));
        }
        let now = 1_800_000_000_000 + rng.u64(..10_000);
        site.clock.set(now);
        let snapshot = read::load_usable(&site.setup()).unwrap();
        let (nodes, trace) = (vec![Node::start(&site, &snapshot).await], Vec::new());
        let (model, flights, blocked, revoked) = Default::default();
        Self {
            rng,
            site,
            rows,
            snapshot,
            routes: (&[], true),
            nodes,
            cable,
            model,
            now,
            flights,
            blocked,
            revoked,
            trace,
        }
    }

    pub fn story(&self) -> String {
        plan::table(&self.rows) + &self.trace[self.trace.len().saturating_sub(TRACE_SHOWN)..].join("\n")
    }

    pub fn note(&mut self, event: impl std::fmt::Display) {
        self.trace.push(format!("{:>7} {event}", self.now % 10_000_000));
    }

    pub fn serving(&self) -> &Node {
        self.nodes.last().unwrap()
    }

    pub fn is_cut_off(&self) -> bool {
        self.cable.as_ref().is_some_and(Cable::is_cut)
    }

    pub async fn decide(&self, call: &Call, intent: Intent<'_>) -> Outcome {
        let (head, mut body) = call.request();
        let request = Request { head: &head, peer: [127, 0, 0, 1].into(), secure: false, intent };
        let mut decision = Decision::new(&self.snapshot, request, self.site.clock.now());
        self.serving().pipeline.decide(&mut decision, &mut body).await;
        Outcome::of(&mut decision)
    }

    /// Sends two requests as the descriptors of one call from Envoy, which must be charged both or neither.
    pub async fn send_jointly(&mut self, calls: [&Call; 2]) {
        let mut expected = self.expected(calls[0]);
        let further = self.expected(calls[1]).into_iter();
        expected.extend(Vec::from_iter(further.filter(|one| expected.iter().all(|own| own.name != one.name))));
        let is_refused = calls.iter().any(|call| self.refusal_for(call, &expected).is_some());
        if is_refused || !self.rows.iter().all(Row::suits_decision_mode) {
            return;
        }
        let heads = calls.map(|call| call.request().0);
        let mut parts = heads.each_ref().map(|head| {
            let request = Request { head, peer: [127, 0, 0, 1].into(), secure: false, intent: Intent::Serve };
            Decision::new(&self.snapshot, request, self.site.clock.now())
        });
        let whole = self.serving().pipeline.decide_jointly(&mut parts, [1, 1].into_iter(), &bytes::Bytes::new()).await;
        let outcome = Outcome::of(&mut whole.unwrap());
        drop(parts);
        self.note(format!("{} with {}: {} {:?}", calls[0], calls[1], outcome.status, outcome.limits));
        match (outcome.status, self.has_room(&expected, self.now)) {
            (200, Some(true) | None) => drop(self.charge_model(&expected, &outcome)),
            (429, Some(false) | None) => assert!(outcome.limits.iter().all(|limit| !limit.4), "a refusal was charged"),
            (status, has_room) => panic!("answered with {status}, and whether there is room is {has_room:?}"),
        }
    }

    /// Every reading's counters, in no order. During an outage, only those that are counted apart.
    pub fn expected(&self, call: &Call) -> Vec<Expected> {
        let mut met = Vec::new();
        for (method, path) in call.methods.iter().flat_map(|method| call.paths.iter().map(move |path| (*method, *path)))
        {
            for row in plan::winners(&self.rows, path, method, call.user, call.client.is_some()) {
                met.push((row, call.values(row, method)));
            }
        }
        let (mut expected, is_apart) = (Vec::<Expected>::new(), self.is_cut_off());
        for (row, values) in met.iter().filter(|(row, _)| !is_apart || row.on_failure != "open") {
            let readings = met.iter().filter(|(other, others)| other.id == row.id && others == values).count();
            let may_refund = readings == call.methods.len() * call.paths.len() && !call.has_doubtful_value(row);
            for bound in Bound::all(&row.as_it_is_for(call.client)) {
                let name = Name { policy: row.id.clone(), window: bound.window, values: values.clone(), is_apart };
                if expected.iter().all(|earlier| earlier.name != name) {
                    let may_reset = may_refund && call.may_reset(row);
                    let upfront = match (row.cost, row.reserved_tokens) {
                        (Some(cost), _) => cost,
                        (None, Some(_)) if matches!(call.methods[0], "GET" | "OPTIONS") => 0,
                        (None, reserved) => reserved.unwrap_or(1).min(bound.capacity),
                    };
                    expected.push(Expected { row: (*row).clone(), bound, name, upfront, may_refund, may_reset });
                }
            }
        }
        expected.retain(|one| !is_apart || !one.row.is_shadow || one.row.on_failure == "local");
        expected
    }

    /// Whether the model has room under all the enforcing limits at that time. `None` where either answer is right.
    pub fn has_room(&self, expected: &[Expected], at: u64) -> Option<bool> {
        let enforcing = expected.iter().filter(|one| !one.row.is_shadow);
        let fits: Vec<_> = enforcing.map(|one| self.model.fits(&one.name, one.bound, one.upfront, at)).collect();
        if fits.contains(&Some(false)) { Some(false) } else { fits.into_iter().try_fold(true, |_, fits| fits) }
    }

    /// The status that the request must get before any counting.
    pub fn refusal_for(&self, call: &Call, expected: &[Expected]) -> Option<u16> {
        let fails_closed = self.is_cut_off() && expected.iter().any(|one| one.row.on_failure == "closed");
        let is_revoked = call.client.is_some_and(|client| self.revoked.contains(client));
        let route = |path: &&str| self.routes.0.iter().position(|own| own == path);
        let has_several_routes = call.paths.iter().any(|path| route(path) != route(&call.paths[0]));
        let has_no_route = route(&call.paths[0]).is_none() && !self.routes.1;
        [
            (self.blocked.contains(call.address), 403),
            (is_revoked, 401),
            (has_several_routes, 400),
            (has_no_route, 404),
            (fails_closed, 503),
        ]
        .into_iter()
        .find_map(|(applies, status)| applies.then_some(status))
    }

    /// Sends a request, judges the answer, and charges the model as the gateway should have charged itself.
    pub async fn send(&mut self, call: &Call) -> Outcome {
        let expected = self.expected(call);
        let explained = self.decide(call, Intent::Explain(None)).await;
        self.judge_quota(call, &expected, &explained).await;
        let mut outcome = self.decide(call, Intent::Serve).await;
        self.note(format!("{call}: {} {:?}", outcome.status, outcome.limits));
        assert_eq!(explained.status, outcome.status, "explain disagrees with the decision");
        if let Some(status) = self.refusal_for(call, &expected) {
            assert_eq!(outcome.status, status);
            return outcome;
        }
        match (outcome.status, self.has_room(&expected, self.now)) {
            (200, Some(false)) => panic!("over the limit"),
            (429, Some(true)) => panic!("under the limit"),
            (200, _) => {
                let owed = self.charge_model(&expected, &outcome);
                let charge = std::mem::take(&mut outcome.charge);
                self.flights.push(Flight { began: self.now, node: self.nodes.len() - 1, charge, owed });
            }
            (429, _) => assert!(outcome.limits.iter().all(|limit| !limit.4), "a refusal was charged"),
            (status, _) => panic!("answered with {status}"),
        }
        outcome
    }

    /// Returns each charge with its id. A request with two counters under one limit has them in the order of its readings.
    pub fn charge_model(&mut self, expected: &[Expected], outcome: &Outcome) -> Vec<(Expected, usize)> {
        assert_eq!(expected.len(), outcome.limits.len(), "the limits that apply are {expected:?}");
        let (mut answers, mut owed) = (outcome.limits.clone(), Vec::new());
        let mut answered = Vec::new();
        for one in expected {
            let position = answers.iter().position(|(id, window, ..)| (id, *window) == (&one.row.id, one.bound.window));
            answered.push((one, answers.remove(position.expect("a limit was not applied"))));
        }
        for (one, (_, _, used, fitted, was_charged)) in &answered {
            let (cost, before) = (one.upfront, self.model.used(&one.name, one.bound, self.now));
            assert_ne!(self.model.fits(&one.name, one.bound, cost, self.now), Some(!fitted), "{one:?}");
            let own_used = used - if *was_charged { cost } else { 0 };
            assert!(before.contains(&own_used), "{own_used} units were in use, not {before:?}, under {one:?}");
            let same_policy = answered
                .iter()
                .filter(|(other, _)| (&other.row.id, &other.name.values) == (&one.row.id, &one.name.values));
            if same_policy.clone().all(|(_, answer)| answer.3) {
                owed.push(((*one).clone(), self.model.charge(&one.name, one.bound, cost, self.now)));
            }
        }
        owed
    }

    async fn judge_quota(&self, call: &Call, expected: &[Expected], explained: &Outcome) {
        let enforcing: Vec<&Expected> = expected.iter().filter(|one| !one.row.is_shadow).collect();
        // The route is not told of a body.
        if self.is_cut_off()
            || self.refusal_for(call, expected).is_some()
            || enforcing.iter().any(|one| one.row.per.contains("body") || one.row.reserved_tokens.is_some())
        {
            return;
        }
        let quota = self.decide(&call.about_quota(), Intent::Serve).await;
        let mut shown = explained.limits.clone();
        shown.retain(|(id, ..)| enforcing.iter().any(|one| one.row.id == *id));
        assert_eq!(
            (quota.status, quota.limits),
            (if shown.is_empty() { 404 } else { 200 }, shown),
            "the quota route disagrees"
        );
    }

    /// Ends a request in one of the ways that requests end.
    pub async fn land(&mut self, Flight { mut charge, owed, node, .. }: Flight) {
        let (status, cost) = (pick(&mut self.rng, &[200, 200, 401, 401, 502, 499, 0]), self.rng.u64(..4));
        self.note(format!(
            "the request for {:?} ends with {status} and a cost of {cost}",
            owed.iter().map(|(_, id)| id).collect::<Vec<_>>()
        ));
        let mut fields = HeaderMap::new();
        fields.insert("x-cost", cost.into());
        match status {
            0 => {}
            499 => charge.settle(Ending::Abandoned { fields: &fields }, &mut []).await,
            502 => charge.settle(Ending::Failed { status }, &mut []).await,
            _ => charge.settle(Ending::Replied { status, fields: &fields }, &mut []).await,
        }
        if status == 0 {
            drop(charge);
            self.let_tasks_finish(node).await;
        } else {
            // A second word changes nothing.
            charge.settle(Ending::Replied { status: 200, fields: &fields }, &mut []).await;
            if matches!(status, 200 | 401) {
                drop(charge.read(format!(r#"{{"usage":{{"completion_tokens":{cost}}}}}"#).as_bytes()));
                charge.note_progress(|| 0, true);
            }
            charge.finish().await;
        }
        let is_cut_off = self.is_cut_off();
        for (one, id) in owed.into_iter().filter(|(one, _)| one.name.is_apart || !is_cut_off) {
            self.settle_model(&one, id, status, cost);
        }
        // Another gateway's refusal may be remembered for this long.
        if node + 1 < self.nodes.len() && self.cable.is_some() {
            self.pass_time(250);
        }
    }

    fn settle_model(&mut self, one: &Expected, id: usize, status: u16, stated: u64) {
        let (row, upfront) = (&one.row, one.upfront);
        if upfront == 0 {
            return;
        }
        if row.resets_on_200 && status == 200 && one.may_reset {
            return self.model.clear(|name| *name == one.name);
        }
        let has_left = matches!(status, 0 | 499);
        let mut cost = if row.cost.is_none() && !matches!(status, 0 | 502) { stated } else { upfront };
        if row.counts_only_401 && status != 401 && !has_left {
            cost = 0;
        }
        if has_left || !one.may_refund {
            cost = cost.max(upfront);
        }
        if row.reserved_tokens.is_some() && has_left {
            cost = upfront;
        } else if row.reserved_tokens.is_some() {
            // What a backend reports is true however it read the request.
            let is_free = status == 502 || (row.counts_only_401 && status != 401 && one.may_refund);
            cost = if is_free { 0 } else { stated };
        }
        if row.algorithm == Algorithm::Concurrency {
            cost = 0;
        }
        if cost > upfront {
            self.model.charge(&one.name, one.bound, cost - upfront, self.now);
        } else {
            self.model.refund(&one.name, id, upfront - cost);
        }
    }

    /// For what a dropped charge or a cancelled request leaves to be done: each call here waits behind it.
    pub async fn let_tasks_finish(&self, node: usize) {
        let policy = &self.snapshot.preflight_policy;
        let key = gateway::policy::Choice::for_subject(policy, 0).key(&policy.limits[0]);
        for _ in 0..4 {
            tokio::task::yield_now().await;
            let _ = self.nodes[node]
                .pipeline
                .counters
                .peek(&[gateway::store::Claim::new(key, policy.limits[0].rule, 0)])
                .await;
        }
    }

    pub fn pass_time(&mut self, millis: u64) {
        self.now += millis;
        self.site.advance(millis);
    }
}
