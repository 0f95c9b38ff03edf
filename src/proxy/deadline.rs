//! One timer for all of a connection's waits.
//!
//! Moving the deadline later only stores a number; the timer catches up when it fires. So a busy connection
//! touches the runtime's timers about once a minute, not several times a request.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

pub struct Deadline {
    timer: Pin<Box<Sleep>>,
    at: Option<Instant>,
}

impl Deadline {
    pub fn new() -> Self {
        Self { timer: Box::pin(sleep(Duration::from_secs(86_400))), at: None }
    }

    /// Begins a new wait. Its time starts when it is first polled, so a wait that is over at once costs nothing.
    pub fn restart(&mut self) {
        self.at = None;
    }

    /// Ready once `limit` has passed since this wait began.
    pub fn poll_overdue(&mut self, cx: &mut Context<'_>, limit: Duration) -> Poll<()> {
        let at = *self.at.get_or_insert_with(|| Instant::now() + limit);
        if at < self.timer.deadline() {
            self.timer.as_mut().reset(at);
        }
        loop {
            ready!(self.timer.as_mut().poll(cx));
            if self.timer.deadline() >= at {
                return Poll::Ready(());
            }
            self.timer.as_mut().reset(at);
        }
    }

    /// Ready once nothing but the timer has woken the task for `limit`.
    pub fn poll_stalled(&mut self, cx: &mut Context<'_>, limit: Duration) -> Poll<()> {
        if !self.timer.is_elapsed() {
            self.restart();
        }
        self.poll_overdue(cx, limit)
    }

    /// Polls `step` until it is ready, or gives `None` once `limit` has passed.
    pub async fn within<T>(&mut self, limit: Duration, mut step: impl FnMut(&mut Context<'_>) -> Poll<T>) -> Option<T> {
        self.restart();
        std::future::poll_fn(|cx| match step(cx) {
            Poll::Ready(value) => Poll::Ready(Some(value)),
            Poll::Pending => self.poll_overdue(cx, limit).map(|()| None),
        })
        .await
    }
}
