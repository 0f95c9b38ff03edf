//! One request, from its head to the head of its reply.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::Instant;

use bytes::Bytes;
use http::header::DATE;
use http::{Method, Response, StatusCode};

use super::client::{Client, Inbound};
use super::decision_mode;
use super::download::Download;
use super::forward::{Failure, Forwarding};
use super::outgoing::Original;
use super::upload::Upload;
use super::worker::Worker;
use crate::base::head::RequestHead;
use crate::meter;
use crate::pipeline::{Decision, Intent, Refusal, Reply, Request, Verdict};
use crate::policy::Ending;

/// Logged for a client that left before its reply, as nginx does.
const CLIENT_LEFT: u16 = 499;

/// `None` if the client has left. The snapshot is let go here, so a long stream does not keep it alive.
pub async fn serve(
    worker: &Rc<Worker>,
    client: &dyn Client,
    sent: &RequestHead,
    original: Original,
    upload: &Upload,
) -> Option<Response<Download>> {
    fall_in().await;
    let (started, now, snapshot) = (Instant::now(), worker.pipeline.shared.clock.now(), worker.snapshot());
    let peer = client.peer();
    let described =
        match snapshot.boot.decides_only.then(|| decision_mode::described(sent, peer, &snapshot)).transpose() {
            Ok(described) => described,
            Err(refusal) => {
                let mut reply = Reply::refuse(&refusal);
                decision_mode::fit_for_nginx(sent, &snapshot, &refusal, &mut reply);
                return Some(own(worker, reply, &sent.method, now));
            }
        };
    let head = described.as_deref().unwrap_or(sent);

    let request = Request { head, peer: peer.address, secure: peer.secure, intent: Intent::Serve };
    let mut decision = Decision::new(&snapshot, request, now);
    let body_timeout = worker.proxy.settings().body_timeout;
    let mut inbound = Inbound { client, head, upload, body_timeout, is_invited: Cell::new(false) };
    worker.pipeline.decide(&mut decision, &mut inbound).await;
    decision.event().inspect(|event| worker.recorder.record(event));
    let mut charge = std::mem::take(&mut decision.charge);
    charge.bill_to(|| decision.event().map(|event| worker.recorder.open_bill(&event)));

    let outcome = match decision.route {
        _ if !decision.is_admitted() => Err(Failure::NotForwarded),
        _ if !inbound.wait_for_turn(decision.delay()).await => Err(Failure::ClientLeft),
        None => Err(Failure::NotForwarded),
        Some(route) => {
            fall_in().await;
            if route.asks_for_usage && charge.counts_tokens() {
                ask_for_usage(&decision, upload);
            }
            let (inbound, decision, charge) = (&inbound, &decision, &charge);
            let forwarding = Forwarding { worker, inbound, decision, charge, route, original, started };
            forwarding.send(worker.group(&snapshot, route)).await
        }
    };
    charge.note_progress(|| upload.progress().read, false);
    let failure = match outcome {
        Ok((mut reply, has_left)) => {
            let (status, fields, took) = (reply.status().as_u16(), reply.headers(), started.elapsed());
            worker.recorder.upstream_replied(status, took.saturating_sub(decision.delay()));
            let ending = if has_left { Ending::Abandoned { fields } } else { Ending::Replied { status, fields } };
            charge.settle(ending, &mut decision.limits).await;
            fall_in().await;
            if !states_own_limit(&reply) {
                decision.add_fields(reply.headers_mut(), took);
            }
            worker.log_access(&decision, status, took);
            reply.body_mut().hold(charge, &inbound).await;
            return Some(reply);
        }
        Err(Failure::ClientLeft) => {
            worker.log_access(&decision, CLIENT_LEFT, started.elapsed());
            return None;
        }
        Err(Failure::NotForwarded) => None,
        Err(Failure::Client(refusal)) => Some(refusal),
        Err(Failure::Upstream(error)) => {
            worker.recorder.upstream_failed(&error);
            let timed_out = error.kind() == std::io::ErrorKind::TimedOut;
            let refusal = if timed_out { Refusal::UPSTREAM_TIMEOUT } else { Refusal::UPSTREAM_UNAVAILABLE };
            charge.settle(Ending::Failed { status: refusal.status }, &mut decision.limits).await;
            Some(refusal)
        }
    };
    charge.finish().await;

    let took = started.elapsed();
    let mut reply = Reply::answer(&decision, failure.as_ref(), took, worker.empty_map());
    worker.log_access(&decision, reply.status().as_u16(), took);
    if let (Some(_), Verdict::Refused(refusal)) = (&described, &decision.verdict) {
        decision_mode::fit_for_nginx(sent, &snapshot, refusal, &mut reply);
    }
    Some(own(worker, reply, &sent.method, now + took.as_millis() as u64))
}

/// Lets the worker's other ready requests reach this step first. Taking each step for all of them in a row keeps its code
/// in the processor's cache, which saves about a tenth under load. Unlike tokio's `yield_now`, it does not poll the sockets.
fn fall_in() -> impl Future<Output = ()> {
    let mut has_waited = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}

/// Answers a request that is too broken for the pipeline.
pub fn refuse(worker: &Worker, refusal: &Refusal, method: &Method) -> Response<Download> {
    own(worker, Reply::refuse(refusal), method, worker.pipeline.shared.clock.now())
}

fn own(worker: &Worker, mut reply: Response<Bytes>, method: &Method, now: u64) -> Response<Download> {
    reply.headers_mut().insert(DATE, worker.date(now));
    reply.map(|body| Download::Whole(if method == Method::HEAD { Bytes::new() } else { body }))
}

/// Only these endpoints know the option, and a body with a coding or a digest cannot be changed.
fn ask_for_usage(decision: &Decision<'_>, upload: &Upload) {
    let fields = &decision.request.head.fields;
    let is_bound = ["content-encoding", "content-digest", "digest"].iter().any(|name| fields.contains_key(*name));
    if decision.readings.paths[0].ends_with("/completions") && !is_bound {
        upload.rewrite(meter::ask::for_usage);
    }
}

/// Beside a backend's own refusal, our figures would say that plenty remains.
fn states_own_limit(reply: &Response<Download>) -> bool {
    let is_about_limits = |name: &str| name.strip_prefix("x-").unwrap_or(name).starts_with("ratelimit");
    reply.status() == StatusCode::TOO_MANY_REQUESTS && reply.headers().keys().any(|name| is_about_limits(name.as_str()))
}
