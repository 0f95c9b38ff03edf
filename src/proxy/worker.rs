//! The threads that serve requests. Each has its own runtime, pipeline and upstream pool.

use std::cell::{Ref, RefCell};
use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, UNIX_EPOCH};

use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;

use super::accept::{self, Arrival, Door};
use super::exchange::Scratch;
use super::upstream::Pool;
use super::{Phase, Proxy};
use crate::base::clock::SECOND;
use crate::config::Snapshot;
use crate::observe::Recorder;
use crate::pipeline::Pipeline;

/// Long enough that the sockets are seldom polled in the middle of a round of requests.
const POLLS_BETWEEN_EVENTS: u32 = 512;
const MAX_SPARE_SCRATCH: usize = 256;

/// Requests share the `Rc`, so workers do not contend for the `Arc`'s count.
type HeldSnapshot = Rc<Arc<Snapshot>>;

pub(super) struct Worker {
    pub proxy: Arc<Proxy>,
    pub pipeline: Pipeline,
    pub recorder: Recorder,
    /// `None` in decision mode.
    pub pool: Option<Pool>,
    snapshot: RefCell<HeldSnapshot>,
    #[expect(clippy::vec_box, reason = "one moves in and out on every request")]
    spare: RefCell<Vec<Box<Scratch>>>,
    /// A second, and its `Date` field.
    date: RefCell<(u64, String)>,
}

impl Worker {
    pub fn snapshot(&self) -> HeldSnapshot {
        let mut held = self.snapshot.borrow_mut();
        if held.generation != self.proxy.config.generation() {
            *held = Rc::new(self.proxy.config.snapshot());
        }
        Rc::clone(&held)
    }

    pub fn take_scratch(&self) -> Box<Scratch> {
        self.spare.borrow_mut().pop().unwrap_or_default()
    }

    pub fn give_back(&self, scratch: Box<Scratch>) {
        let mut spare = self.spare.borrow_mut();
        if spare.len() < MAX_SPARE_SCRATCH {
            spare.push(scratch);
        }
    }

    pub fn date(&self, now: u64) -> Ref<'_, str> {
        let second = now / SECOND;
        if self.date.borrow().0 != second {
            self.date.replace((second, httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(second))));
        }
        Ref::map(self.date.borrow(), |(_, text)| text.as_str())
    }
}

/// They end when the lifecycle reaches [`Phase::Stopped`].
pub struct Workers(Vec<JoinHandle<()>>);

impl Workers {
    /// Returns once all of them are ready for requests.
    pub async fn start(proxy: &Arc<Proxy>, listener: TcpListener) -> io::Result<Self> {
        let count = match proxy.config.boot.workers {
            0 => thread::available_parallelism().map_or(1, usize::from),
            count => count,
        };
        let open_door = |(arrivals, receiver)| (Door { arrivals, load: Arc::default() }, receiver);
        let (doors, receivers): (Vec<Door>, Vec<_>) = (0..count).map(|_| mpsc::channel(1024)).map(open_door).unzip();
        let mut accepting = Some((listener, doors.clone()));
        let (mut threads, mut readiness) = (Vec::new(), Vec::new());
        for (door, arrivals) in doors.into_iter().zip(receivers) {
            let (proxy, accepting, (ready, is_ready)) = (Arc::clone(proxy), accepting.take(), oneshot::channel());
            readiness.push(is_ready);
            threads.push(thread::Builder::new().name("worker".to_owned()).spawn(move || {
                // The blocking threads only look up the upstream's name.
                match Builder::new_current_thread()
                    .enable_all()
                    .max_blocking_threads(2)
                    .event_interval(POLLS_BETWEEN_EVENTS)
                    .build_local(LocalOptions::default())
                {
                    Ok(runtime) => {
                        runtime.block_on(work(proxy, accepting, door, arrivals, ready));
                        runtime.shutdown_background();
                    }
                    Err(error) => drop(ready.send(Err(error))),
                }
            })?);
        }
        for is_ready in readiness {
            is_ready.await.map_err(io::Error::other)??;
        }
        Ok(Self(threads))
    }

    pub fn join(&mut self) {
        self.0.drain(..).for_each(|thread| drop(thread.join()));
    }
}

async fn work(
    proxy: Arc<Proxy>,
    accepting: Option<(TcpListener, Vec<Door>)>,
    door: Door,
    arrivals: mpsc::Receiver<Arrival>,
    ready: oneshot::Sender<io::Result<()>>,
) {
    let worker = Rc::new(Worker {
        pipeline: Pipeline::new(proxy.shared.clone()).await,
        recorder: proxy.observer.recorder(),
        pool: proxy.target.clone().map(Pool::new),
        snapshot: RefCell::new(Rc::new(proxy.config.snapshot())),
        spare: RefCell::default(),
        date: RefCell::default(),
        proxy,
    });
    let listening = accepting.map_or(Ok(()), |(listener, doors)| {
        spawn_local(accept::run(Rc::clone(&worker), tokio::net::TcpListener::from_std(listener)?, doors));
        Ok(())
    });
    spawn_local(accept::receive(Rc::clone(&worker), arrivals, door.load));
    let _ = ready.send(listening);
    while tokio::time::timeout(Duration::from_secs(1), worker.proxy.lifecycle.reached(Phase::Stopped)).await.is_err() {
        worker.pool.iter().for_each(Pool::close_old);
        // An idle worker must let go of a replaced snapshot too.
        worker.snapshot();
    }
}
