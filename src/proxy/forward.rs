//! Sends an admitted request upstream, again if that is safe, and waits for the head of the reply.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Instant;

use http::header::{AUTHORIZATION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::{Extensions, HeaderMap, Request, Response, Uri, Version};

use super::body::Incoming;
use super::client::{BODY_MALFORMED, BODY_STALLED, Inbound};
use super::download::Download;
use super::upload::{End, Sending};
use super::upstream::{Call, Fate, Offer, Pool};
use super::worker::Worker;
use super::{hops, retouch};
use crate::base::fields::{Fields, X_FORWARDED_FOR};
use crate::base::head::BodyLength;
use crate::config::settings::{ProxySettings, UpstreamProtocol};
use crate::pipeline::{Decision, Refusal};
use crate::reading::fields;

/// Why there is no reply from the upstream.
pub enum Failure {
    /// The gateway answers by itself.
    NotForwarded,
    ClientLeft,
    /// The client is at fault.
    Client(Refusal),
    Upstream(io::Error),
}

/// What only forwarding needs of a request as it came.
pub struct Original {
    pub uri: Uri,
    pub version: Version,
    /// Where hyper keeps the spelling of the names.
    pub extensions: Extensions,
}

pub struct Forwarding<'a, 'd> {
    pub worker: &'a Rc<Worker>,
    pub inbound: &'a Inbound<'a>,
    pub decision: &'a Decision<'d>,
    pub original: Original,
    pub started: Instant,
}

/// Also says whether the client had left by the time of the reply.
pub async fn send(forwarding: Forwarding<'_, '_>, pool: &Rc<Pool>) -> Result<(Response<Download>, bool), Failure> {
    let Forwarding { worker, inbound, started, .. } = forwarding;
    let loans = &inbound.client.peer().loans;
    let pool = loans.pool_for(pool, logs_connection_in(&inbound.head.fields));
    forwarding.screen_trailers();
    let (mut body, mut is_first_try) = (inbound.upload.sending().unwrap_or_default(), true);
    loop {
        let offer = forwarding.offer(&pool);
        let mut call = pool.checkout(offer, loans, is_first_try, started).await.map_err(Failure::Upstream)?;
        let request = forwarding.request(&call, &pool, body)?;
        let error = match forwarding.await_reply(&mut call, request, &pool.target.settings).await {
            Ok((reply, has_left)) => {
                let reply = Download::begin(worker, inbound, reply, call, &pool.target.settings);
                return reply.map(|reply| (reply, has_left)).map_err(Failure::Upstream);
            }
            Err(Failure::Upstream(error)) => error,
            Err(failure) => return Err(failure),
        };
        let is_safe = match call.into_fate(&error) {
            Fate::Ignored => true,
            Fate::Stale => inbound.head.method.is_idempotent(),
            Fate::Unknown => false,
        };
        let may_resend = is_safe && std::mem::take(&mut is_first_try);
        body = may_resend.then(|| inbound.upload.sending()).flatten().ok_or(Failure::Upstream(error))?;
    }
}

/// These schemes log in the connection and not the request.
fn logs_connection_in(fields: &HeaderMap) -> bool {
    let schemes = fields.all(AUTHORIZATION).filter_map(|line| line.split(u8::is_ascii_whitespace).next());
    schemes.into_iter().any(|scheme| fields::is_among(scheme, &["ntlm", "negotiate", "nego2", "kerberos"]))
}

impl Forwarding<'_, '_> {
    /// Left to choose, we keep to the client's version, so that HTTP/1.1 spelling and HTTP/2 streams both survive.
    fn offer(&self, pool: &Pool) -> Offer {
        let came_as_http2 = self.original.version == Version::HTTP_2;
        match pool.target.settings.upstream_protocol {
            UpstreamProtocol::Http1 => Offer::Http1,
            UpstreamProtocol::Http2 if hops::upgrade(self.inbound.head).is_none() => Offer::Http2,
            UpstreamProtocol::Auto if self.is_grpc() => Offer::Http2,
            UpstreamProtocol::Auto if came_as_http2 && pool.target.is_secure() && !pool.is_private => Offer::Either,
            UpstreamProtocol::Auto | UpstreamProtocol::Http2 => Offer::Http1,
        }
    }

    fn is_grpc(&self) -> bool {
        self.original.version == Version::HTTP_2 && self.inbound.head.is_grpc()
    }

    fn screen_trailers(&self) {
        self.inbound.upload.screen_trailers(|| {
            let worker = Rc::clone(self.worker);
            Box::new(move |trailers| {
                let snapshot = worker.snapshot();
                let is_judged = |name: &[u8]| snapshot.judges_field(name) || fields::is_forwarding(name);
                hops::passing_trailers(&trailers, |name| is_judged(name.as_ref()))
            })
        });
    }

    fn request(&self, call: &Call, pool: &Pool, body: Sending) -> Result<Request<Sending>, Failure> {
        let (head, target) = (self.inbound.head, &pool.target);
        let mut request = Request::new(body);
        let mut fields = self.worker.empty_map();
        hops::copy_request(self.decision, self.inbound.client.peer(), &mut fields);
        *request.method_mut() = head.method.clone();
        if let Some(wire) = call.http1_wire() {
            // An HTTP/1.0 client may leave it out.
            fields.entry(HOST).or_insert_with(|| target.authority.clone());
            hops::upgrade(head).inspect(|protocols| hops::add_upgrade(&mut fields, protocols));
            match head.body {
                BodyLength::Streamed => fields.add(TRANSFER_ENCODING, "chunked"),
                BodyLength::Known(length) => drop(fields.entry(CONTENT_LENGTH).or_insert_with(|| length.into())),
                BodyLength::Absent => {}
            }
            let retouch = &mut wire.line().retouch;
            retouch.respells = fields.contains_key(http::header::TE);
            if self.original.version != Version::HTTP_2 {
                retouch.order = retouch::order_of(&head.fields);
                retouch.order.retain(|name| name != X_FORWARDED_FOR);
            }
            *request.uri_mut() = self.original.uri.clone();
            request.extensions_mut().clone_from(&self.original.extensions);
        } else {
            let host = fields.remove(HOST).filter(|host| !host.is_empty());
            let authority = host.as_ref().unwrap_or(&target.authority).as_bytes();
            let uri = Uri::builder().scheme(target.scheme()).authority(authority).path_and_query(head.path_and_query());
            let inexpressible = Refusal::bad_request("The request cannot be expressed in HTTP/2");
            *request.uri_mut() = uri.build().map_err(|_| Failure::Client(inexpressible))?;
        }
        *request.headers_mut() = fields;
        Ok(request)
    }

    async fn await_reply(
        &self,
        call: &mut Call,
        request: Request<Sending>,
        settings: &ProxySettings,
    ) -> Result<(Response<Incoming>, bool), Failure> {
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
                    has_left = has_left || inbound.client.poll_gone(cx).is_ready()
                }
                Some(End::Whole) | None => {}
            }
            let failure = match outcome {
                Poll::Ready(Err(error)) => Poll::Ready(Failure::Upstream(error)),
                // The work is being done whether or not anyone waits, so its cost is owed.
                _ if has_left && !self.decision.charge.awaits_cost() => Poll::Ready(Failure::ClientLeft),
                _ => self.poll_overdue(cx, settings, interim_replies.get()),
            };
            failure.map(|failure| Err(if has_left { Failure::ClientLeft } else { failure }))
        })
        .await
    }

    fn poll_overdue(&self, cx: &mut Context<'_>, settings: &ProxySettings, interim_replies: u64) -> Poll<Failure> {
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
