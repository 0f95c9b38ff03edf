//! One worker's kept-alive connections to one upstream.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Instant;

use super::call::{Call, Carrier};
use super::shelf::{Age, Shelf};
use super::target::{Offer, Target};
use super::{http1, http2};

pub struct Pool {
    pub target: Arc<Target>,
    http1: Shelf<Box<http1::Connection>>,
    http2: Shelf<http2::Connection>,
    /// Whether the upstream turned HTTP/2 down when it was last offered.
    prefers_http1: Cell<bool>,
    /// It belongs to one client connection, and its connections last as long as that does.
    pub is_private: bool,
}

/// The upstream connections that one client connection has to itself.
#[derive(Default)]
pub struct Loans {
    private: RefCell<Vec<Rc<Pool>>>,
    leases: RefCell<Vec<Weak<http2::Lease>>>,
}

impl Loans {
    /// Once a client `logs_in` on a connection, as NTLM does, it gets a pool of its own in place of the `shared` one.
    pub fn pool_for(&self, shared: &Rc<Pool>, logs_in: bool) -> Rc<Pool> {
        if logs_in && self.private_pool(shared).is_none() {
            self.private.borrow_mut().push(Pool::build(Arc::clone(&shared.target), true));
        }
        self.private_pool(shared).unwrap_or_else(|| Rc::clone(shared))
    }

    pub fn private_pool(&self, shared: &Pool) -> Option<Rc<Pool>> {
        self.private.borrow().iter().find(|own| Arc::ptr_eq(&own.target, &shared.target)).cloned()
    }
}

impl Pool {
    pub fn new(target: Arc<Target>) -> Rc<Self> {
        Self::build(target, false)
    }

    pub async fn checkout(&self, offer: Offer, loans: &Loans, may_reuse: bool, now: Instant) -> io::Result<Call> {
        let wants_http1 = offer == Offer::Http1 || (offer == Offer::Either && self.prefers_http1.get());
        let reused = may_reuse.then(|| if wants_http1 { self.idle_http1(now) } else { self.new_stream(loans, now) });
        match reused.flatten() {
            Some(carrier) => Ok(Call::new(carrier)),
            None => Box::pin(self.connect(offer, loans)).await.map(Call::new),
        }
    }

    /// Says whether any are left.
    pub fn close_old(&self) -> bool {
        let now = Instant::now();
        self.http1.borrow_mut().retain_mut(|connection| self.is_young(connection.age, now) && connection.is_quiet());
        self.http2.borrow_mut().retain(|connection| self.is_young(connection.age, now) && connection.is_open());
        !self.http1.borrow().is_empty() || !self.http2.borrow().is_empty()
    }

    fn build(target: Arc<Target>, is_private: bool) -> Rc<Self> {
        let (http1, http2, prefers_http1) = Default::default();
        Rc::new(Self { target, http1, http2, prefers_http1, is_private })
    }

    fn is_young(&self, age: Age, now: Instant) -> bool {
        self.is_private || age.is_young(&self.target.settings, now)
    }

    fn idle_http1(&self, now: Instant) -> Option<Carrier> {
        loop {
            let mut connection = self.http1.borrow_mut().pop()?;
            if self.is_young(connection.age, now) && connection.is_quiet() {
                return Some(Carrier::Http1(connection));
            }
        }
    }

    fn new_stream(&self, loans: &Loans, now: Instant) -> Option<Carrier> {
        let is_fit = |lease: &Rc<http2::Lease>| {
            let mut age = lease.connection.age;
            age.idle_since = None;
            lease.home.as_ptr() == Rc::as_ptr(&self.http2) && self.is_young(age, now) && lease.has_room()
        };
        let own = loans.leases.borrow().iter().filter_map(Weak::upgrade).find(is_fit);
        let lease = own.or_else(|| {
            let mut idle = std::iter::from_fn(|| self.http2.borrow_mut().pop());
            let connection = idle.find(|connection| self.is_young(connection.age, now) && connection.is_open())?;
            Some(self.lend(connection, loans))
        });
        Some(Carrier::Http2(http2::Stream::new(lease?, true)))
    }

    fn lend(&self, connection: http2::Connection, loans: &Loans) -> Rc<http2::Lease> {
        let (lease, mut leases) = (connection.lease(Rc::downgrade(&self.http2)), loans.leases.borrow_mut());
        leases.retain(|lease| lease.strong_count() > 0);
        leases.push(Rc::downgrade(&lease));
        lease
    }

    async fn connect(&self, offer: Offer, loans: &Loans) -> io::Result<Carrier> {
        let (socket, is_http2) = self.target.connect(offer).await?;
        if offer == Offer::Either {
            self.prefers_http1.set(!is_http2);
        }
        let max_head_bytes = self.target.max_head_bytes;
        if !is_http2 {
            return http1::Connection::open(socket, max_head_bytes, Rc::downgrade(&self.http1))
                .await
                .map(Carrier::Http1);
        }
        let connection = http2::Connection::open(socket, max_head_bytes).await?;
        Ok(Carrier::Http2(http2::Stream::new(self.lend(connection, loans), false)))
    }
}
