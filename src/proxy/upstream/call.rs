//! One try of one request, on a connection or a stream.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::task::{Context, Poll};
use std::time::Duration;

use h2::Reason;
use http::{HeaderMap, Request, Response, StatusCode};
use tokio::task::spawn_local;
use tokio_util::task::AbortOnDropHandle;

use super::{http1, http2};
use crate::proxy::body::{Incoming, Next, Source};
use crate::proxy::upload::{Sending, Upload};
use crate::proxy::wire::Wire;

/// Dropping it cancels the request.
pub struct Call {
    carrier: Carrier,
    uploading: Option<AbortOnDropHandle<()>>,
}

pub(super) enum Carrier {
    Http1(Box<http1::Connection>),
    Http2(http2::Stream),
    /// The task that uploads has the connection.
    Apart,
}

/// What the upstream may have done with a request that got no reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// Nothing: it never got it, or has said that it did not process it.
    Ignored,
    /// It seems to have closed an idle connection just as we used it.
    Stale,
    /// It closed a new connection without a word, as the port of a dead container does.
    Dropped,
    Unknown,
}

impl Call {
    pub(super) fn new(carrier: Carrier) -> Self {
        Self { carrier, uploading: None }
    }

    pub fn http1_wire(&self) -> Option<&Wire> {
        if let Carrier::Http1(connection) = &self.carrier { Some(&connection.wire) } else { None }
    }

    /// `inform` is given each interim reply.
    pub async fn send(
        &mut self,
        request: Request<Sending>,
        inform: &dyn Fn(StatusCode, HeaderMap),
    ) -> io::Result<Response<Incoming>> {
        match &mut self.carrier {
            Carrier::Http1(connection) => connection.send(request, inform).await,
            Carrier::Http2(stream) => Box::pin(stream.send(request, inform)).await,
            Carrier::Apart => Err(ErrorKind::NotConnected.into()),
        }
    }

    pub fn into_fate(self, error: &io::Error) -> Fate {
        let cause = error.get_ref().and_then(|cause| cause.downcast_ref::<h2::Error>());
        let was_declined = |cause: &h2::Error| {
            cause.is_remote() && (cause.is_go_away() || cause.reason() == Some(Reason::REFUSED_STREAM))
        };
        match self.carrier {
            _ if error.kind() == ErrorKind::TimedOut => Fate::Unknown,
            Carrier::Http1(connection) => match connection.has_read_and_written() {
                (_, false) => Fate::Ignored,
                (false, true) if connection.age.idle_since.is_some() => Fate::Stale,
                (false, true) => Fate::Dropped,
                (true, true) => Fate::Unknown,
            },
            Carrier::Http2(stream) if !stream.was_sent || cause.is_some_and(was_declined) => Fate::Ignored,
            Carrier::Http2(stream) if stream.is_reused && cause.is_some_and(h2::Error::is_io) => Fate::Stale,
            Carrier::Http2(_) if cause.is_some_and(h2::Error::is_io) => Fate::Dropped,
            Carrier::Http2(_) | Carrier::Apart => Fate::Unknown,
        }
    }

    /// Whether some of the request is waiting for the upstream to take it.
    pub fn is_writing(&self) -> bool {
        self.http1_wire().is_some_and(|wire| wire.line().is_blocked)
    }

    pub fn has_switched(&self) -> bool {
        matches!(&self.carrier, Carrier::Http1(connection) if connection.has_switched)
    }

    /// Gives the rest of the upload a task, so that it goes on while the client is not reading the reply.
    pub fn upload_apart(&mut self) {
        let task = match std::mem::replace(&mut self.carrier, Carrier::Apart) {
            Carrier::Http1(mut connection) => Some(spawn_local(async move {
                poll_fn(|cx| connection.poll_idle(cx)).await;
                connection.give_back();
            })),
            Carrier::Http2(mut stream) => {
                let task = stream.take_upload().map(spawn_local);
                self.carrier = Carrier::Http2(stream);
                task
            }
            Carrier::Apart => None,
        };
        self.uploading = task.map(AbortOnDropHandle::new);
    }

    pub fn poll_reply(&mut self, cx: &mut Context<'_>, body: &mut Incoming) -> Poll<Next> {
        match (body.poll_next(cx), &mut self.carrier) {
            (Poll::Pending, Carrier::Http1(connection)) => {
                connection.drive(cx);
                body.poll_next(cx)
            }
            (next, _) => next,
        }
    }

    /// For when the whole reply has come. An upload that is still `wanted` goes on until it stalls for that long.
    pub fn finish(self, wanted: Option<(&Upload, Duration)>) {
        match self.carrier {
            Carrier::Http1(connection) => connection.give_back(),
            Carrier::Http2(stream) => stream.finish(),
            Carrier::Apart => {}
        }
        if let Some((mut uploading, (upload, patience))) = self.uploading.zip(wanted) {
            let (upload, mut read) = (upload.clone(), None);
            spawn_local(async move {
                while read.replace(upload.progress().read) != read {
                    if tokio::time::timeout(patience, &mut uploading).await.is_ok() {
                        return;
                    }
                }
            });
        }
    }

    pub async fn switch(self) -> Option<Wire> {
        let Carrier::Http1(mut connection) = self.carrier else { return None };
        poll_fn(|cx| connection.poll_idle(cx)).await;
        Some(connection.wire)
    }
}
