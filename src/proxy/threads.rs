//! The threads that serve requests, each with a runtime of its own.

use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{mpsc, oneshot};
use tokio::task::coop::unconstrained;
use tokio::task::spawn_local;

use super::accept::{self, Arrival, Door};
use super::lifecycle::Phase;
use super::shared::Proxy;
use super::worker::Worker;

/// Long enough that the sockets are seldom polled in the middle of a round of requests.
const POLLS_BETWEEN_EVENTS: u32 = 512;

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
    let worker = Rc::new(Worker::new(proxy).await);
    spawn_local(unconstrained(Rc::clone(&worker.courier).run()));
    let listening = accepting.map_or(Ok(()), |(listener, doors)| {
        spawn_local(accept::run(Rc::clone(&worker), tokio::net::TcpListener::from_std(listener)?, doors));
        Ok(())
    });
    spawn_local(accept::receive(Rc::clone(&worker), arrivals, door.load));
    let _ = ready.send(listening);
    while tokio::time::timeout(Duration::from_secs(1), worker.proxy.lifecycle.reached(Phase::Stopped)).await.is_err() {
        worker.tidy();
    }
}
