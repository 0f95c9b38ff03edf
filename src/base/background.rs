//! Work that must stay out of the way of requests, or outlive them.

use std::cell::{Cell, RefCell};
use std::io;
use std::pin::Pin;
use std::sync::Weak;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::task::{Context, Poll, ready};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// Starts a thread that yields the processor to the workers.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name(name.to_owned()).spawn(|| {
        lower_priority();
        work();
    })
}

/// Only Linux gives each thread a priority of its own.
pub fn lower_priority() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
    NEXT_PAUSE.set(Some(Instant::now()));
}

thread_local! {
    /// `None` on a thread that is not a background one.
    static NEXT_PAUSE: Cell<Option<Instant>> = const { Cell::new(None) };
    /// Whoever waits for this thread's work, if it is worth nothing without them.
    static ASKER: RefCell<Option<Weak<()>>> = const { RefCell::new(None) };
}

/// Runs work that changes nothing, and that may stop short with a worthless result once `asker` is dropped.
pub fn on_behalf_of<T>(asker: Weak<()>, work: impl FnOnce() -> T) -> T {
    /// The thread goes on to other work, even after a panic.
    struct Forget;
    impl Drop for Forget {
        fn drop(&mut self) {
            ASKER.set(None);
        }
    }
    ASKER.set(Some(asker));
    let _forget = Forget;
    work()
}

/// For long loops that [`on_behalf_of`] may run.
pub fn is_abandoned() -> bool {
    ASKER.with_borrow(|asker| asker.as_ref().is_some_and(|asker| asker.strong_count() == 0))
}

/// For long loops. Whatever its priority, a running thread keeps a waking worker off its core for milliseconds.
pub fn give_way() {
    let Some(due) = NEXT_PAUSE.get() else { return };
    let before = Instant::now();
    if before >= due {
        thread::yield_now();
        // On a core that is never free, yielding again and again would starve a reload.
        let is_saturated = before.elapsed() > Duration::from_millis(3);
        NEXT_PAUSE.set(Some(Instant::now() + Duration::from_micros(if is_saturated { 200_000 } else { 100 })));
    }
}

/// A job that repeats on its own thread. Dropping this runs it a last time and waits for it.
pub struct Repeating {
    stop: mpsc::SyncSender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Repeating {
    /// `job` is told whether this run is the last.
    pub fn start(name: &str, period: Duration, mut job: impl FnMut(bool) + Send + 'static) -> io::Result<Self> {
        let (stop, stopped) = mpsc::sync_channel(1);
        let thread = spawn(name, move || {
            while stopped.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                job(false);
            }
            job(true);
        })?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Repeating {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

/// Runs `work` as part of the caller's task. If the caller drops it first, it goes on as a task of its own.
pub fn to_the_end<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> ToTheEnd<T> {
    ToTheEnd(Some(Box::pin(work)))
}

pub struct ToTheEnd<T: Send + 'static>(Option<Pin<Box<dyn Future<Output = T> + Send>>>);

impl<T: Send> Future for ToTheEnd<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let Some(work) = &mut self.0 else { return Poll::Pending };
        let outcome = ready!(work.as_mut().poll(cx));
        self.0 = None;
        Poll::Ready(outcome)
    }
}

impl<T: Send> Drop for ToTheEnd<T> {
    fn drop(&mut self) {
        if let Some(work) = self.0.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(work);
        }
    }
}
