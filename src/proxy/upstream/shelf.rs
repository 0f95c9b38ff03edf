//! Where kept-alive connections wait.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::Instant;

use crate::config::routes::UpstreamSettings;

const MAX_IDLE_CONNECTIONS: usize = 4096;

/// The most recently used is taken first, so that spare ones age out.
pub type Shelf<T> = Rc<RefCell<Vec<T>>>;
/// The shelf that a connection goes back to, unless its pool has gone.
pub type Home<T> = Weak<RefCell<Vec<T>>>;

pub fn put_back<T>(shelf: &Home<T>, connection: T) {
    if let Some(shelf) = shelf.upgrade().filter(|shelf| shelf.borrow().len() < MAX_IDLE_CONNECTIONS) {
        shelf.borrow_mut().push(connection);
    }
}

#[derive(Clone, Copy)]
pub struct Age {
    opened: Instant,
    /// `None` until it has served a request.
    pub idle_since: Option<Instant>,
}

impl Age {
    pub fn new() -> Self {
        Self { opened: Instant::now(), idle_since: None }
    }

    /// Retiring connections by age is what makes traffic follow a change of the upstream's address.
    pub fn is_young(&self, settings: &UpstreamSettings, now: Instant) -> bool {
        now < self.opened + settings.max_age && self.idle_since.is_none_or(|since| now < since + settings.idle_timeout)
    }
}
