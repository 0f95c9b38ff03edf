//! Sends an admitted request upstream, and streams both bodies at once.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::task::{Context, Poll, ready};
use std::time::Instant;

use super::deadline::Deadline;
use super::hops::Outgoing;
use super::inbound::{BODY_MALFORMED, BODY_STALLED, Inbound};
use super::leg::{Broken, ClientLeg, Pump};
use super::upstream::{Pool, Upstream};
use super::worker::Worker;
use crate::config::settings::ProxySettings;
use crate::message::{BodyLength, Fields, ResponseHead};
use crate::pipeline::{Charge, Refusal};

/// Why there is no reply from the upstream.
pub enum Failure {
    /// The gateway answers by itself.
    NotForwarded,
    ClientLeft,
    /// The client is at fault.
    Client(Refusal),
    Upstream(io::Error),
}

/// An exchange whose reply has begun.
pub struct Streaming {
    upstream: Upstream,
    upload: Pump,
    pub length: BodyLength,
    status: u16,
    is_grpc: bool,
}

/// Reads the upstream's final head into `reply`.
pub async fn send<C: ClientLeg>(
    worker: &Worker,
    pool: &Pool,
    outgoing: Outgoing<'_>,
    inbound: &mut Inbound<'_, C>,
    reply: &mut ResponseHead,
    now: Instant,
) -> Result<Streaming, Failure> {
    let (head, mut may_reuse) = (outgoing.head, true);
    loop {
        let mut upstream = pool.checkout(&outgoing, C::IS_HTTP2, may_reuse, now).await.map_err(Failure::Upstream)?;
        let is_grpc = head.is_grpc();
        let outcome =
            match upstream.queue_head(&outgoing, pool.target()).and_then(|()| inbound.queue_read(&mut upstream)) {
                Ok(mut upload) => {
                    inbound.deadline.restart();
                    let settings = worker.proxy.settings();
                    let length =
                        poll_fn(|cx| poll_reply(cx, inbound, &mut upload, &mut upstream, reply, settings, is_grpc))
                            .await;
                    length.map(|length| (upload, length))
                }
                Err(error) if error.kind() == ErrorKind::InvalidInput => {
                    Err(Failure::Client(Refusal::bad_request("The request cannot be expressed in HTTP/2")))
                }
                Err(error) => Err(Failure::Upstream(error)),
            };
        match outcome {
            Ok((upload, length)) => {
                let upload = if reply.status == 101 { Pump::Reading } else { upload };
                return Ok(Streaming { upstream, upload, length, status: reply.status, is_grpc });
            }
            Err(Failure::Upstream(error))
                if may_reuse && inbound.is_complete() && upstream.may_resend(&error, &head.method) =>
            {
                may_reuse = false;
            }
            Err(failure) => return Err(failure),
        }
    }
}

fn poll_reply<C: ClientLeg>(
    cx: &mut Context<'_>,
    inbound: &mut Inbound<'_, C>,
    upload: &mut Pump,
    upstream: &mut Upstream,
    reply: &mut ResponseHead,
    settings: &ProxySettings,
    is_grpc: bool,
) -> Poll<Result<BodyLength, Failure>> {
    let client = &mut *inbound.client;
    // If it is the upstream that stops taking the body, its reply may say why, so we go on to read it.
    if let Poll::Ready(Err(Broken::Source(error))) = upload.poll(cx, client, upstream) {
        let is_malformed = error.kind() == ErrorKind::InvalidData;
        return Poll::Ready(Err(if is_malformed { Failure::Client(BODY_MALFORMED) } else { Failure::ClientLeft }));
    }
    while let Poll::Ready(length) = upstream.poll_head(cx, reply, &inbound.head.method).map_err(Failure::Upstream)? {
        if reply.status >= 200 || reply.status == 101 {
            return Poll::Ready(Ok(length));
        }
        let is_second_invitation = reply.status == 100 && std::mem::replace(&mut inbound.has_invited, true);
        if !is_second_invitation && !client.is_backed_up() {
            client.queue_head(reply, &Fields::default(), length).map_err(|_| Failure::ClientLeft)?;
        }
    }
    if matches!(client.poll_flush(cx), Poll::Ready(Err(_)))
        || (upload.has_read_all() && client.poll_gone(cx).is_ready())
    {
        return Poll::Ready(Err(Failure::ClientLeft));
    }
    // A gRPC stream may rightly be silent in both directions before its first message.
    let waits_for_client = *upload == Pump::Reading && !is_grpc;
    let limit = match () {
        () if is_grpc => settings.stream_timeout,
        () if waits_for_client => settings.body_timeout,
        () => settings.response_timeout,
    };
    ready!(inbound.deadline.poll_stalled(cx, limit));
    let silent = || Failure::Upstream(io::Error::new(ErrorKind::TimedOut, format!("no reply within {limit:?}")));
    Poll::Ready(Err(if waits_for_client { Failure::Client(BODY_STALLED) } else { silent() }))
}

impl Streaming {
    pub async fn finish(
        mut self,
        worker: &Worker,
        client: &mut impl ClientLeg,
        deadline: &mut Deadline,
        charge: Charge,
    ) -> io::Result<()> {
        let (settings, mut download) = (worker.proxy.settings(), Pump::Reading);
        deadline.restart();
        if charge.holds_places() {
            poll_fn(|cx| self.poll_bodies(cx, client, &mut download, deadline, settings, true)).await?;
            charge.finish().await;
        }
        poll_fn(|cx| self.poll_bodies(cx, client, &mut download, deadline, settings, false)).await?;
        if let Some(pool) = worker.pool.as_ref().filter(|_| self.upload == Pump::Done) {
            pool.give_back(self.upstream);
        }
        Ok(())
    }

    /// With `holds_last_write`, it is ready as soon as the upstream has finished, before the client can know.
    fn poll_bodies(
        &mut self,
        cx: &mut Context<'_>,
        client: &mut impl ClientLeg,
        download: &mut Pump,
        deadline: &mut Deadline,
        settings: &ProxySettings,
        holds_last_write: bool,
    ) -> Poll<io::Result<()>> {
        let Self { upstream, upload, status, is_grpc, .. } = self;
        if let Poll::Ready(Err(Broken::Source(error))) = upload.poll(cx, client, upstream) {
            return Poll::Ready(Err(error));
        }
        let sent = if holds_last_write {
            download.poll_queued(cx, upstream, client)
        } else {
            download.poll(cx, upstream, client)
        };
        match sent {
            Poll::Ready(Err(Broken::Source(error) | Broken::Sink(error))) => {
                // The client gets what there was, and then a cut that it cannot take for the end.
                let _ = client.poll_flush(cx);
                return Poll::Ready(Err(error));
            }
            // A backend that has said yes may still be reading. One that has said no has no use for the rest.
            Poll::Ready(Ok(())) if holds_last_write || upload.is_over() || *status >= 300 || *is_grpc => {
                return Poll::Ready(Ok(()));
            }
            _ => {}
        }
        if *status != 101 && upload.has_read_all() && client.poll_gone(cx).is_ready() {
            return Poll::Ready(Err(ErrorKind::ConnectionAborted.into()));
        }
        let waits_for_client = *download != Pump::Reading && !*is_grpc;
        let limit = if waits_for_client { settings.body_timeout } else { settings.stream_timeout };
        deadline.poll_stalled(cx, limit).map(|()| Err(ErrorKind::TimedOut.into()))
    }
}
