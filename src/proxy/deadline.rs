//! One timer for all of a connection's waits.
//!
//! Moving the deadline later only stores a number; the timer catches up when it fires. So a busy connection
//! touches the runtime's timers about once a minute, not several times a request.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep_until};

#[derive(Default)]
pub struct Deadline {
    timer: Option<Pin<Box<Sleep>>>,
    /// The wait under way: its limit, the progress made before it, and its end.
    wait: Option<(Duration, u64, Instant)>,
}

impl Deadline {
    /// Begins a new wait. Its time starts when it is first polled, so a wait that is over at once costs nothing.
    pub fn restart(&mut self) {
        self.wait = None;
    }

    /// Ready once `progress`, which may count anything, has stood still for `limit`.
    pub fn poll_stalled(&mut self, cx: &mut Context<'_>, limit: Duration, progress: u64) -> Poll<()> {
        self.wait.take_if(|wait| (wait.0, wait.1) != (limit, progress));
        let (.., end) = *self.wait.get_or_insert_with(|| (limit, progress, Instant::now() + limit));
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(end)));
        if end < timer.deadline() {
            timer.as_mut().reset(end);
        }
        loop {
            ready!(timer.as_mut().poll(cx));
            if timer.deadline() >= end {
                return Poll::Ready(());
            }
            timer.as_mut().reset(end);
        }
    }
}
