//! Sends an admitted request upstream, again if that is safe, and waits for the head of the reply.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Instant;

use http::header::{ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, Version};
use smallvec::SmallVec;

use super::body::Incoming;
use super::client::{BODY_MALFORMED, BODY_STALLED, Inbound};
use super::download::Download;
use super::hops;
use super::outgoing::{Original, Outgoing};
use super::upload::{End, Sending};
use super::upstream::{Call, Choice, Fate, Group, Offer, Pool};
use super::worker::Worker;
use crate::base::fields::Fields;
use crate::base::head::BodyLength;
use crate::config::routes::{Route, UpstreamProtocol};
use crate::meter;
use crate::pipeline::{Charge, Decision, Refusal};
use crate::reading::fields;

const INEXPRESSIBLE: Refusal = Refusal::bad_request("The request cannot be expressed to the upstream");

/// Why there is no reply from the upstream.
pub enum Failure {
    /// The gateway answers by itself.
    NotForwarded,
    ClientLeft,
    /// The client is at fault.
    Client(Refusal),
    Upstream(io::Error),
}

/// How one upstream failed a request.
enum Miss {
    /// Another may be tried.
    Harmless(io::Error),
    Final(Failure),
}

pub struct Forwarding<'a, 'd> {
    pub worker: &'a Rc<Worker>,
    pub inbound: &'a Inbound<'a>,
    pub decision: &'a Decision<'d>,
    pub charge: &'a Charge,
    pub route: &'a Route,
    pub original: Original,
    pub started: Instant,
}

/// With whether the client had left by then.
type Replied<B> = (Response<B>, bool);

/// These schemes log in the connection and not the request.
fn logs_connection_in(fields: &HeaderMap) -> bool {
    let schemes = fields.all(AUTHORIZATION).filter_map(|line| line.split(u8::is_ascii_whitespace).next());
    schemes.into_iter().any(|scheme| fields::is_among(scheme, &["ntlm", "negotiate", "nego2", "kerberos"]))
}

impl Forwarding<'_, '_> {
    pub async fn send(&self, group: &Group) -> Result<Replied<Download>, Failure> {
        self.screen_trailers();
        let (mut tried, mut latest) = (SmallVec::<[usize; 4]>::new(), io::Error::from(ErrorKind::NotFound));
        while let Some(choice) = group.choose(&tried, &self.inbound.client.peer().loans, self.decision.now) {
            tried.push(choice.position);
            match self.send_to(choice).await {
                Ok(replied) => return Ok(replied),
                Err(Miss::Harmless(error)) if self.started.elapsed() < self.route.settings.response_timeout => {
                    latest = error;
                }
                Err(Miss::Harmless(error)) => return Err(Failure::Upstream(error)),
                Err(Miss::Final(failure)) => return Err(failure),
            }
        }
        Err(Failure::Upstream(latest))
    }

    /// Tries a kept-alive connection, and a new one if that has failed harmlessly.
    async fn send_to(&self, choice: Choice<'_>) -> Result<Replied<Download>, Miss> {
        let (inbound, loans) = (self.inbound, &self.inbound.client.peer().loans);
        let pool = loans.pool_for(choice.pool, logs_connection_in(&inbound.head.fields));
        let (target, mut is_first_try) = (&pool.target, true);
        let note_failure = |error: &io::Error| {
            target.health.note_failure(&target.place, error, self.worker.pipeline.shared.clock.now());
        };
        loop {
            let call = pool.checkout(self.offer(&pool), loans, is_first_try, self.started).await;
            let mut call = call.inspect_err(note_failure).map_err(Miss::Harmless)?;
            let request =
                self.request(&call, choice.position).map_err(|_| Miss::Final(Failure::Client(INEXPRESSIBLE)))?;
            let error = match self.await_reply(&mut call, request).await {
                Ok((reply, has_left)) => {
                    target.health.note_reply(&target.place);
                    let reply = Download::begin(self.worker, inbound, reply, call, choice.in_flight, &target.settings);
                    return reply.map(|reply| (reply, has_left)).map_err(|error| Miss::Final(Failure::Upstream(error)));
                }
                Err(Failure::Upstream(error)) => error,
                Err(failure) => return Err(Miss::Final(failure)),
            };
            let fate = call.into_fate(&error);
            if fate == Fate::Dropped {
                note_failure(&error);
            }
            let is_safe = fate == Fate::Ignored || (fate != Fate::Unknown && inbound.head.method.is_idempotent());
            if !is_safe || !inbound.upload.is_in_hand() {
                return Err(Miss::Final(Failure::Upstream(error)));
            }
            if fate == Fate::Dropped || !std::mem::take(&mut is_first_try) {
                return Err(Miss::Harmless(error));
            }
        }
    }

    /// Left to choose, we keep to the client's version, so that HTTP/1.1 spelling and HTTP/2 streams both survive.
    fn offer(&self, pool: &Pool) -> Offer {
        let came_as_http2 = self.original.version == Version::HTTP_2;
        match pool.target.settings.protocol {
            UpstreamProtocol::Http1 => Offer::Http1,
            UpstreamProtocol::Http2 if hops::upgrade(self.inbound.head).is_none() => Offer::Http2,
            UpstreamProtocol::Auto if self.is_grpc() => Offer::Http2,
            UpstreamProtocol::Auto if came_as_http2 && pool.target.place.scheme() == "https" && !pool.is_private => {
                Offer::Either
            }
            UpstreamProtocol::Auto | UpstreamProtocol::Http2 => Offer::Http1,
        }
    }

    fn is_grpc(&self) -> bool {
        self.original.version == Version::HTTP_2 && self.inbound.head.is_grpc()
    }

    fn screen_trailers(&self) {
        self.inbound.upload.screen_trailers(|| {
            let worker = Rc::clone(self.worker);
            let replaced: Vec<HeaderName> = self.route.headers.iter().map(|(name, _)| name.clone()).collect();
            Box::new(move |trailers| {
                let snapshot = worker.snapshot();
                let is_judged = |name: &[u8]| {
                    snapshot.judges_field(name)
                        || fields::is_forwarding(name)
                        || replaced.iter().any(|own| fields::is_spelling_of(name, own.as_str()))
                };
                hops::passing_trailers(&trailers, |name| is_judged(name.as_ref()))
            })
        });
    }

    fn request(&self, call: &Call, position: usize) -> http::Result<Request<Sending>> {
        let (Self { inbound, route, original, .. }, mut fields) = (self, self.worker.empty_map());
        hops::copy_request(self.decision, inbound.client.peer(), &mut fields);
        if self.charge.reads_reply() {
            self.fit_for_metering(&mut fields);
        }
        let outgoing = Outgoing { head: inbound.head, original, route, upstream: &route.upstreams[position], fields };
        let request = match call.http1_wire() {
            Some(wire) => {
                wire.line().courier = Some(Rc::clone(&self.worker.courier));
                outgoing.in_http1(wire)?
            }
            None => outgoing.in_http2()?,
        };
        Ok(request.map(|()| inbound.upload.sending()))
    }

    fn fit_for_metering(&self, fields: &mut HeaderMap) {
        let Some(length) = self.inbound.upload.rewritten_length() else { return meter::keep_readable_codings(fields) };
        // An event can be taken only out of a plain stream.
        fields.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        if matches!(self.inbound.head.body, BodyLength::Known(_)) {
            fields.insert(CONTENT_LENGTH, length.into());
        }
    }

    async fn await_reply(&self, call: &mut Call, request: Request<Sending>) -> Result<Replied<Incoming>, Failure> {
        let (inbound, interim_replies, mut has_left) = (self.inbound, Cell::new(0), false);
        let inform = |status, fields: HeaderMap| {
            let mut passing = HeaderMap::new();
            hops::copy_passing(&fields, &mut passing, |name, _| name == CONTENT_LENGTH);
            interim_replies.set(interim_replies.get() + 1);
            inbound.inform(status, passing);
        };
        let mut reply = pin!(call.send(request, &inform));
        inbound.client.deadline().borrow_mut().restart();
        poll_fn(|cx| {
            let outcome = reply.as_mut().poll(cx);
            if let Poll::Ready(Ok(reply)) = outcome {
                return Poll::Ready(Ok((reply, has_left)));
            }
            match inbound.upload.progress().end {
                Some(End::Malformed) => return Poll::Ready(Err(Failure::Client(BODY_MALFORMED))),
                Some(End::Cut) => return Poll::Ready(Err(Failure::ClientLeft)),
                Some(End::Whole) if outcome.is_pending() => {
                    has_left = has_left || inbound.client.poll_gone(cx).is_ready();
                }
                Some(End::Whole) | None => {}
            }
            let failure = match outcome {
                Poll::Ready(Err(error)) => Poll::Ready(Failure::Upstream(error)),
                // The work is being done whether or not anyone waits, so its cost is owed.
                _ if has_left && !self.charge.awaits_cost() => Poll::Ready(Failure::ClientLeft),
                _ => self.poll_overdue(cx, interim_replies.get()),
            };
            failure.map(|failure| Err(if has_left { Failure::ClientLeft } else { failure }))
        })
        .await
    }

    fn poll_overdue(&self, cx: &mut Context<'_>, interim_replies: u64) -> Poll<Failure> {
        let settings = &self.route.settings;
        // A gRPC stream may rightly be silent in both directions before its first message.
        let (upload, is_grpc) = (self.inbound.upload.progress(), self.is_grpc());
        let waits_for_client = upload.waits_for_client && !is_grpc;
        let limit = match () {
            () if is_grpc => settings.stream_timeout,
            () if waits_for_client => settings.body_timeout,
            () => settings.response_timeout,
        };
        let silent = || Failure::Upstream(io::Error::new(ErrorKind::TimedOut, format!("no reply within {limit:?}")));
        let stalled =
            self.inbound.client.deadline().borrow_mut().poll_stalled(cx, limit, upload.read + interim_replies);
        stalled.map(|()| if waits_for_client { Failure::Client(BODY_STALLED) } else { silent() })
    }
}
