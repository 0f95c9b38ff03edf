//! Envoy's rate-limit service: one gRPC call, whose descriptors each describe a request.

mod descriptor;
mod messages;

use std::cell::Cell;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response};
use smallvec::SmallVec;

use self::descriptor::Described;
use self::messages::{Answer, Call, Failure, Limit, Metadata, Number, OK, OVER_LIMIT, Pair, Seconds, Status};
use super::client::{Client, Inbound};
use super::decision_mode;
use super::upload::Upload;
use super::worker::Worker;
use crate::base::clock::{DAY, HOUR, MINUTE, SECOND, Throttle};
use crate::base::head::RequestHead;
use crate::config::Snapshot;
use crate::config::settings::DescribedBy;
use crate::limit::Window;
use crate::pipeline::{Body, Code, Decision, Intent, Reply, Request, Verdict, seconds_to_reset};

const PATH: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
const GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");

/// A reply in gRPC's terms. Without a message it is a head alone.
pub struct Replied {
    pub head: Response<()>,
    pub message: Option<(Bytes, HeaderMap)>,
}

/// Every reply to a call is a 200, so a question about a caller's request for this path must not pass for one.
/// `ext_authz` always states a length, and a gRPC client never does.
pub fn is_call(worker: &Worker, head: &RequestHead) -> bool {
    if head.target != PATH || head.method != Method::POST || !head.is_grpc() {
        return false;
    }
    let snapshot = worker.snapshot();
    let is_question = match snapshot.settings.described_by {
        DescribedBy::Request => head.fields.contains_key(CONTENT_LENGTH),
        source => decision_mode::has_description(head, source),
    };
    snapshot.boot.decides_only && !is_question
}

/// `None` if Envoy has given up.
pub async fn serve(worker: &Worker, client: &dyn Client, head: &RequestHead, upload: &Upload) -> Option<Replied> {
    let body_timeout = worker.proxy.settings().body_timeout;
    let mut inbound = Inbound { client, head, upload, body_timeout, is_invited: Cell::new(false) };
    let answer = match receive(worker, &mut inbound).await {
        Ok(call) => decide(worker, &inbound, &call).await?,
        Err(failure) => Err(failure),
    };
    let mut head = Response::new(());
    *head.headers_mut() = worker.empty_map();
    head.headers_mut().insert(CONTENT_TYPE, const { HeaderValue::from_static("application/grpc") });
    let message = match answer {
        Ok(answer) => {
            let trailers = HeaderMap::from_iter([(GRPC_STATUS, const { HeaderValue::from_static("0") })]);
            Some((messages::frame(&answer), trailers))
        }
        Err(Failure { status, message }) => {
            warn_of_failure(worker, client, message);
            head.headers_mut().insert(GRPC_STATUS, status.into());
            head.headers_mut().insert("grpc-message", HeaderValue::from_static(message));
            None
        }
    };
    Some(Replied { head, message })
}

async fn receive(worker: &Worker, inbound: &mut Inbound<'_>) -> Result<Call, Failure> {
    if !worker.snapshot().settings.address.trusts(inbound.client.peer().address) {
        return Err(Failure::UNTRUSTED);
    }
    match inbound.whole(Call::MAX_BYTES).await {
        Ok(body) => Call::unframe(&body),
        Err(refusal) if refusal.code == Code::PayloadTooLarge => Err(Failure::TOO_LARGE),
        Err(_) => Err(Failure::MALFORMED),
    }
}

/// Envoy admits a request whose call fails, unless it is told otherwise, and says nothing.
fn warn_of_failure(worker: &Worker, client: &dyn Client, message: &str) {
    static WARNINGS: Throttle = Throttle::new();
    if WARNINGS.allow(worker.pipeline.shared.clock.now(), MINUTE) {
        tracing::warn!("a rate-limit call from {} failed, so Envoy may admit it: {message}", client.peer().address);
    }
}

async fn decide(worker: &Worker, inbound: &Inbound<'_>, call: &Call) -> Option<Result<Answer, Failure>> {
    let (started, now, snapshot) = (Instant::now(), worker.pipeline.shared.clock.now(), worker.snapshot());
    let describe = |descriptor| Described::new(call, descriptor, &snapshot.settings.health_path, worker.empty_map());
    let described: SmallVec<[Described; 1]> = call.descriptors.iter().map(describe).collect();
    let mut parts = begin(&snapshot, inbound.client, &described, now);
    let joint = worker.pipeline.decide_jointly(&mut parts, described.iter().map(|one| one.hits), inbound).await;
    let whole = joint.as_deref().unwrap_or(&parts[0]);
    whole.event().inspect(|event| worker.recorder.record(event));
    if whole.is_admitted() && !inbound.wait_for_turn(whole.delay()).await {
        return None;
    }
    let answer = answer(worker, whole, &parts, started.elapsed());
    drop((joint, parts));
    described.into_iter().for_each(|one| worker.recycle(one.head.fields));
    Some(answer)
}

/// A descriptor with no address takes the call's first, so that its callers do not all count as Envoy.
fn begin<'a>(snapshot: &'a Snapshot, client: &dyn Client, described: &'a [Described], now: u64) -> Vec<Decision<'a>> {
    let usual = described.iter().find_map(|one| one.address).unwrap_or(client.peer().address);
    let begin_one = |Described { head, address, flaw, .. }: &'a Described| {
        let request = Request { head, peer: address.unwrap_or(usual), secure: false, intent: Intent::Serve };
        let mut decision = Decision::new(snapshot, request, now);
        decision.readings.ambiguity = flaw.or(decision.readings.ambiguity);
        decision
    };
    described.iter().map(begin_one).collect()
}

fn answer(worker: &Worker, whole: &Decision<'_>, parts: &[Decision<'_>], took: Duration) -> Result<Answer, Failure> {
    let mut answer = Answer { overall_code: OK, statuses: parts.iter().map(status).collect(), ..Answer::default() };
    let mut fields = worker.empty_map();
    if let Verdict::Refused(refusal) = &whole.verdict {
        worker.log_access(whole, refusal.status, took);
        if refusal.code == Code::StoreUnavailable {
            return Err(Failure::UNAVAILABLE);
        }
        let (head, body) = Reply::answer(whole, None, took, fields).into_parts();
        // Envoy answers every refusal with 429, unless a mapper of its own reads this.
        let real_status = ("status".to_owned(), Number { number_value: refusal.status.into() });
        answer.dynamic_metadata = Some(Metadata { fields: [real_status].into() });
        (answer.overall_code, answer.raw_body, fields) = (OVER_LIMIT, body, head.headers);
        fields.remove(CONTENT_LENGTH);
    } else {
        worker.log_access(whole, 200, took);
        whole.add_fields(&mut fields, took);
    }
    let pair = |(name, value): (&HeaderName, &HeaderValue)| Pair {
        key: Bytes::copy_from_slice(name.as_ref()),
        value: String::from_utf8_lossy(value.as_bytes()).into_owned().into(),
    };
    answer.response_headers_to_add = fields.iter().map(pair).collect();
    worker.recycle(fields);
    Ok(answer)
}

fn status(part: &Decision<'_>) -> Status {
    let code = if matches!(part.verdict, Verdict::Refused(_)) { OVER_LIMIT } else { OK };
    let Some(applied) = part.headline() else { return Status { code, ..Status::default() } };
    let narrow = |number: u64| u32::try_from(number).unwrap_or(u32::MAX);
    let (rule, name) = (applied.rule(), applied.policy.id.clone());
    Status {
        code,
        current_limit: Some(Limit { requests_per_unit: narrow(rule.shown_limit()), unit: unit(rule.window), name }),
        limit_remaining: narrow(applied.remaining()),
        duration_until_reset: Some(Seconds { seconds: seconds_to_reset(applied) }),
    }
}

/// Envoy's number for it, or 0 for a window that it has no name for.
fn unit(window: Window) -> i32 {
    let units = [(SECOND, 1), (MINUTE, 2), (HOUR, 3), (DAY, 4), (30 * DAY, 5), (365 * DAY, 6), (7 * DAY, 7)];
    units.into_iter().find(|(length, _)| *length == window.millis()).map_or(0, |(_, unit)| unit)
}
