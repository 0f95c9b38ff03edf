//! One request, from its head to the end of its reply.

use std::io;
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::Method;

use super::deadline::Deadline;
use super::decision_mode;
use super::forward::{self, Failure, Streaming};
use super::hops::{Outgoing, Peer};
use super::inbound::Inbound;
use super::leg::{ClientLeg, Piece};
use super::worker::Worker;
use crate::message::{BodyLength, Fields, RequestHead};
use crate::pipeline::{Charge, Decision, Intent, Refusal, Reply, Request};
use crate::policy::Ending;

/// Logged for a client that left before its reply, as nginx does.
const CLIENT_LEFT: u16 = 499;

/// Memory that a worker's requests use in turn, so that it stays in the processor's cache.
#[derive(Default)]
pub struct Scratch {
    /// Our own reply, or the head of the upstream's.
    reply: Reply,
    added: Fields,
}

/// After an error the client's connection or stream is fit for nothing more.
pub async fn serve(
    worker: &Worker,
    peer: &Peer,
    head: &RequestHead,
    client: &mut impl ClientLeg,
    deadline: &mut Deadline,
) -> io::Result<()> {
    let_others_catch_up().await;
    let mut scratch = worker.take_scratch();
    let begun = begin(worker, peer, head, client, deadline, &mut scratch).await;
    worker.give_back(scratch);
    let_others_catch_up().await;
    match begun? {
        Some((streaming, charge)) => streaming.finish(worker, client, deadline, charge).await,
        None => flush(worker, client, deadline).await,
    }
}

/// Answers a request that is too broken for the pipeline.
pub async fn refuse(
    worker: &Worker,
    refusal: &Refusal,
    method: &Method,
    client: &mut impl ClientLeg,
    deadline: &mut Deadline,
) -> io::Result<()> {
    let Scratch { mut reply, mut added } = Scratch::default();
    reply.refuse(refusal);
    queue_own(&worker.date(worker.pipeline.shared.clock.now()), method, client, &mut reply, &mut added)?;
    flush(worker, client, deadline).await
}

/// Lets the other requests that are ready come this far. A busy worker then reads for all, decides for all and writes
/// for all, which keeps each step's code in the cache and wakes the peers less often. An idle one goes straight on.
async fn let_others_catch_up() {
    // Tokio's own `yield_now` would also poll the sockets, which is a system call.
    let mut has_waited = false;
    std::future::poll_fn(|cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Goes as far as queueing the reply's head. The snapshot is let go here, so a long stream does not keep it alive.
async fn begin<C: ClientLeg>(
    worker: &Worker,
    peer: &Peer,
    sent: &RequestHead,
    client: &mut C,
    deadline: &mut Deadline,
    Scratch { reply, added }: &mut Scratch,
) -> io::Result<Option<(Streaming, Charge)>> {
    let (started, now, snapshot) = (Instant::now(), worker.pipeline.shared.clock.now(), worker.snapshot());
    let described = match worker.pool.is_none().then(|| decision_mode::described(sent, peer, &snapshot)).transpose() {
        Ok(described) => described,
        Err(refusal) => {
            reply.refuse(&refusal);
            return queue_own(&worker.date(now), &sent.method, client, reply, added).map(|()| None);
        }
    };
    let head = described.as_deref().unwrap_or(sent);
    let request = Request { head, peer: peer.address, secure: peer.secure, intent: Intent::Serve };
    let mut decision = Decision::new(&snapshot, request, now);
    let mut inbound = Inbound::new(head, client, deadline, worker.proxy.settings().body_timeout);
    worker.pipeline.decide(&mut decision, &mut inbound).await;
    decision.event().inspect(|event| worker.recorder.record(event));

    let mut charge = std::mem::take(&mut decision.charge);
    let outcome = match &worker.pool {
        _ if !decision.is_admitted() => Err(Failure::NotForwarded),
        _ if !wait_for_turn(&mut inbound, decision.delay()).await => Err(Failure::ClientLeft),
        None => Err(Failure::NotForwarded),
        Some(pool) => {
            let_others_catch_up().await;
            let outgoing = Outgoing { head, peer, peer_is_trusted: decision.peer_is_trusted };
            forward::send(worker, pool, outgoing, &mut inbound, &mut reply.head, started).await
        }
    };
    let failure = match outcome {
        Ok(streaming) => {
            let took = started.elapsed();
            worker.recorder.upstream_replied(reply.head.status, took.saturating_sub(decision.delay()));
            let ending = Ending::Replied { status: reply.head.status, fields: &reply.head.fields };
            charge.settle(ending, &mut decision.limits).await;
            added.clear();
            decision.add_fields(added, took);
            log_access(worker, &decision, reply.head.status, took);
            client.queue_head(&reply.head, added, streaming.length)?;
            return Ok(Some((streaming, charge)));
        }
        Err(Failure::ClientLeft) => {
            log_access(worker, &decision, CLIENT_LEFT, started.elapsed());
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        Err(Failure::NotForwarded) => None,
        Err(Failure::Client(refusal)) => Some(refusal),
        Err(Failure::Upstream(error)) => {
            worker.recorder.upstream_failed(&error);
            let timed_out = error.kind() == io::ErrorKind::TimedOut;
            let refusal = if timed_out { Refusal::UPSTREAM_TIMEOUT } else { Refusal::UPSTREAM_UNAVAILABLE };
            charge.settle(Ending::Failed { status: refusal.status }, &mut decision.limits).await;
            Some(refusal)
        }
    };
    charge.finish().await;
    let took = started.elapsed();
    reply.answer(&decision, failure.as_ref(), took);
    log_access(worker, &decision, reply.head.status, took);
    if described.is_some() {
        decision_mode::fit_status(sent, &mut reply.head);
    }
    queue_own(&worker.date(now + took.as_millis() as u64), &sent.method, client, reply, added).map(|()| None)
}

/// Holds the request for a leaky bucket. `false` if the client leaves meanwhile.
async fn wait_for_turn(inbound: &mut Inbound<'_, impl ClientLeg>, delay: Duration) -> bool {
    delay.is_zero() || inbound.deadline.within(delay, |cx| inbound.client.poll_gone(cx)).await.is_none()
}

fn log_access(worker: &Worker, decision: &Decision<'_>, status: u16, took: Duration) {
    if let Some(log) = &worker.proxy.access_log {
        decision.access_line(status, took).inspect(|line| log.write(line));
    }
}

fn queue_own(
    date: &str,
    method: &Method,
    client: &mut impl ClientLeg,
    reply: &mut Reply,
    added: &mut Fields,
) -> io::Result<()> {
    // All of the fields are ours, so none needs the scrutiny that an upstream's get.
    std::mem::swap(added, &mut reply.head.fields);
    reply.head.fields.clear();
    added.push("Date", date);
    let length = if method == Method::HEAD { BodyLength::Absent } else { BodyLength::Known(reply.body.len() as u64) };
    client.queue_head(&reply.head, added, length)?;
    if !length.is_empty() {
        client.queue(Piece::Data(Bytes::copy_from_slice(reply.body.as_bytes())))?;
    }
    client.queue(Piece::End(None))
}

async fn flush(worker: &Worker, client: &mut impl ClientLeg, deadline: &mut Deadline) -> io::Result<()> {
    let flushed = deadline.within(worker.proxy.settings().body_timeout, |cx| client.poll_flush(cx)).await;
    flushed.unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into()))
}
