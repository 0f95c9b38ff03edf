//! One request, from its head to the end of its reply.

use std::io;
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
use crate::pipeline::{Decision, Intent, Lease, Refusal, Reply, Request};

/// Logged for a client that left before its reply, as nginx does.
const CLIENT_LEFT: u16 = 499;

/// Memory that a connection's requests use in turn.
pub struct Scratch {
    pub deadline: Deadline,
    /// Our own reply, or the head of the upstream's.
    reply: Reply,
    added: Fields,
}

impl Scratch {
    pub fn new() -> Self {
        Self { deadline: Deadline::new(), reply: Reply::default(), added: Fields::default() }
    }
}

/// After an error the client's connection or stream is fit for nothing more.
pub async fn serve(
    worker: &Worker,
    peer: &Peer,
    head: &RequestHead,
    client: &mut impl ClientLeg,
    scratch: &mut Scratch,
) -> io::Result<()> {
    match begin(worker, peer, head, client, scratch).await? {
        Some((streaming, lease)) => streaming.finish(worker, client, &mut scratch.deadline, lease).await,
        None => flush(worker, client, &mut scratch.deadline).await,
    }
}

/// Answers a request that is too broken for the pipeline.
pub async fn refuse(
    worker: &Worker,
    refusal: &Refusal,
    method: &Method,
    client: &mut impl ClientLeg,
    scratch: &mut Scratch,
) -> io::Result<()> {
    scratch.reply.refuse(refusal);
    queue_own(worker, method, client, &mut scratch.reply, &mut scratch.added)?;
    flush(worker, client, &mut scratch.deadline).await
}

/// Goes as far as queueing the reply's head. The snapshot is let go here, so a long stream does not keep it alive.
async fn begin<C: ClientLeg>(
    worker: &Worker,
    peer: &Peer,
    sent: &RequestHead,
    client: &mut C,
    Scratch { deadline, reply, added }: &mut Scratch,
) -> io::Result<Option<(Streaming, Option<Lease>)>> {
    let (started, snapshot) = (Instant::now(), worker.snapshot());
    let described = match worker.pool.is_none().then(|| decision_mode::described(sent, peer, &snapshot)).transpose() {
        Ok(described) => described,
        Err(refusal) => {
            reply.refuse(&refusal);
            return queue_own(worker, &sent.method, client, reply, added).map(|()| None);
        }
    };
    let head = described.as_deref().unwrap_or(sent);
    let request = Request { head, peer: peer.address, secure: peer.secure, intent: Intent::Serve };
    let mut decision = Decision::new(&snapshot, request, worker.pipeline.shared.clock.now());
    let mut inbound = Inbound::new(head, client, deadline, worker.proxy.settings().body_timeout);
    worker.pipeline.decide(&mut decision, &mut inbound).await;
    decision.event().inspect(|event| worker.recorder.record(event));

    let lease = worker.pipeline.lease(&decision);
    let outcome = match &worker.pool {
        _ if !decision.is_admitted() => Err(Failure::NotForwarded),
        _ if !wait_for_turn(&mut inbound, decision.delay()).await => Err(Failure::ClientLeft),
        None => Err(Failure::NotForwarded),
        Some(pool) => {
            let outgoing = Outgoing { head, peer, peer_is_trusted: decision.peer_is_trusted };
            forward::send(worker, pool, outgoing, &mut inbound, &mut reply.head, started).await
        }
    };
    // A caller that leaves early must not get back what its attempt cost.
    let settles = decision.depends_on_reply() && !client.may_have_left();
    let failure = match outcome {
        Ok(streaming) => {
            let took = started.elapsed();
            worker.recorder.upstream_replied(reply.head.status, took.saturating_sub(decision.delay()));
            if settles {
                Box::pin(worker.pipeline.settle(&mut decision, reply.head.status, Some(&reply.head.fields))).await;
            }
            added.clear();
            decision.add_fields(added, took);
            log_access(worker, &decision, reply.head.status, took);
            client.queue_head(&reply.head, added, streaming.length)?;
            return Ok(Some((streaming, lease)));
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
            if settles {
                Box::pin(worker.pipeline.settle(&mut decision, refusal.status, None)).await;
            }
            Some(refusal)
        }
    };
    if let Some(lease) = lease {
        lease.release().await;
    }
    let took = started.elapsed();
    reply.answer(&decision, failure.as_ref(), took);
    log_access(worker, &decision, reply.head.status, took);
    if described.is_some() {
        decision_mode::fit_status(sent, &mut reply.head);
    }
    queue_own(worker, &sent.method, client, reply, added).map(|()| None)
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
    worker: &Worker,
    method: &Method,
    client: &mut impl ClientLeg,
    reply: &mut Reply,
    added: &mut Fields,
) -> io::Result<()> {
    added.clear();
    added.push("Date", &*worker.date());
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
