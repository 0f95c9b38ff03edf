//! One worker's kept-alive connections to the upstream.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::Upstream;
use super::target::{Offer, Target};
use crate::config::settings::UpstreamProtocol;
use crate::proxy::hops::Outgoing;
use crate::proxy::http1::Http1Upstream;
use crate::proxy::http2::{Http2Connection, Http2Upstream};

const MAX_IDLE_CONNECTIONS: usize = 4096;

pub struct Pool {
    target: Arc<Target>,
    /// The most recently used is taken first, so that spare ones age out.
    #[expect(clippy::vec_box, reason = "connections move in and out on every request")]
    idle: RefCell<Vec<Box<Http1Upstream>>>,
    shared: RefCell<Vec<Rc<Http2Connection>>>,
    /// Whether the upstream turned HTTP/2 down when it was last offered.
    prefers_http1: Cell<bool>,
}

impl Pool {
    pub fn new(target: Arc<Target>) -> Self {
        Self { target, idle: RefCell::default(), shared: RefCell::default(), prefers_http1: Cell::new(false) }
    }

    pub fn target(&self) -> &Target {
        &self.target
    }

    pub async fn checkout(
        &self,
        outgoing: &Outgoing<'_>,
        came_as_http2: bool,
        may_reuse: bool,
        now: Instant,
    ) -> io::Result<Upstream> {
        // Left to choose, we keep to the client's version, so that HTTP/1.1 spelling and HTTP/2 streams both survive.
        let offer = match self.target.settings.upstream_protocol {
            UpstreamProtocol::Http1 => Offer::Http1,
            _ if outgoing.upgrade().is_some() => Offer::Http1,
            UpstreamProtocol::Http2 => Offer::Http2,
            UpstreamProtocol::Auto if came_as_http2 && outgoing.head.is_grpc() => Offer::Http2,
            UpstreamProtocol::Auto if came_as_http2 && self.target.is_secure() => Offer::Either,
            UpstreamProtocol::Auto => Offer::Http1,
        };
        let wants_http1 = offer == Offer::Http1 || (offer == Offer::Either && self.prefers_http1.get());
        match may_reuse.then(|| if wants_http1 { self.idle_connection(now) } else { self.new_stream() }).flatten() {
            Some(upstream) => Ok(upstream),
            None => Box::pin(self.connect(offer)).await,
        }
    }

    /// Takes back an upstream whose request and reply are both complete.
    pub fn give_back(&self, upstream: Upstream) {
        let mut idle = self.idle.borrow_mut();
        if let Upstream::Http1(mut connection) = upstream
            && connection.is_reusable()
            && idle.len() < MAX_IDLE_CONNECTIONS
        {
            connection.wire.rest();
            connection.idle_since = Some(Instant::now());
            idle.push(connection);
        }
    }

    /// Retiring connections by age is what makes traffic follow a change of the upstream's address.
    pub fn close_old(&self) {
        let now = Instant::now();
        self.idle.borrow_mut().retain_mut(|connection| self.is_fit(connection, now));
        self.shared.borrow_mut().retain(|connection| {
            let idle_since = (connection.streams() == 0).then(|| connection.last_used.get());
            self.is_young(connection.opened, idle_since, now) && connection.is_open()
        });
    }

    fn idle_connection(&self, now: Instant) -> Option<Upstream> {
        let mut idle = self.idle.borrow_mut();
        std::iter::from_fn(|| idle.pop())
            .find_map(|mut connection| self.is_fit(&mut connection, now).then_some(Upstream::Http1(connection)))
    }

    fn new_stream(&self) -> Option<Upstream> {
        let shared = self.shared.borrow();
        let connection = shared.iter().find(|connection| connection.has_room() && connection.is_open())?;
        Some(Upstream::Http2(Http2Upstream::new(Rc::clone(connection), true)))
    }

    async fn connect(&self, offer: Offer) -> io::Result<Upstream> {
        let (socket, is_http2) = self.target.connect(offer).await?;
        if offer == Offer::Either {
            self.prefers_http1.set(!is_http2);
        }
        let max_head_bytes = self.target.settings.max_header_size;
        if !is_http2 {
            return Ok(Upstream::Http1(Http1Upstream::new(socket, max_head_bytes)));
        }
        let connection = Http2Connection::open(socket, max_head_bytes).await?;
        self.shared.borrow_mut().push(Rc::clone(&connection));
        Ok(Upstream::Http2(Http2Upstream::new(connection, false)))
    }

    fn is_fit(&self, connection: &mut Http1Upstream, now: Instant) -> bool {
        self.is_young(connection.opened, connection.idle_since, now) && connection.is_quiet()
    }

    fn is_young(&self, opened: Instant, idle_since: Option<Instant>, now: Instant) -> bool {
        let settings = &self.target.settings;
        now < opened + settings.upstream_max_age
            && idle_since.is_none_or(|since| now < since + settings.upstream_idle_timeout)
    }
}
