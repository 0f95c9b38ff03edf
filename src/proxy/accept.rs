//! Accepts connections and gives each to the worker that has the fewest.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;

use super::connection;
use super::lifecycle::Phase;
use super::listen::accept_with_backoff;
use super::worker::Worker;

/// On stopping, at most this many connections that the kernel has queued are still taken.
const LAST_CONNECTIONS: usize = 4096;

pub type Arrival = (std::net::TcpStream, SocketAddr);

/// How the accepting worker reaches one of the workers.
#[derive(Clone)]
pub struct Door {
    pub arrivals: mpsc::Sender<Arrival>,
    pub load: Arc<AtomicUsize>,
}

/// Runs on the first worker, whose door is the first, until draining begins.
pub async fn run(worker: Rc<Worker>, listener: TcpListener, doors: Vec<Door>) {
    let mut draining = std::pin::pin!(worker.proxy.lifecycle.reached(Phase::Draining));
    loop {
        tokio::select! {
            biased;
            () = &mut draining => break,
            (stream, address) = accept_with_backoff(&listener) => place(&worker, &doors, stream, address),
        }
    }
    // Closing the listener would reset these, though their clients think them open.
    let Ok(listener) = listener.into_std() else { return };
    for (stream, address) in std::iter::from_fn(|| listener.accept().ok()).take(LAST_CONNECTIONS) {
        if let Ok(stream) = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream)) {
            place(&worker, &doors[..1], stream, address);
        }
    }
}

/// Serves what the first worker sends over.
pub async fn receive(worker: Rc<Worker>, mut arrivals: mpsc::Receiver<Arrival>, load: Arc<AtomicUsize>) {
    while let Some((stream, address)) = arrivals.recv().await {
        serve(&worker, &load, TcpStream::from_std(stream), address);
    }
}

fn place(worker: &Rc<Worker>, doors: &[Door], stream: TcpStream, address: SocketAddr) {
    worker.proxy.gate.opened();
    let emptiest = (0..doors.len()).min_by_key(|index| doors[*index].load.load(Relaxed)).filter(|index| *index > 0);
    let elsewhere = emptiest.and_then(|index| Some((&doors[index], doors[index].arrivals.try_reserve().ok()?)));
    let Some((door, permit)) = elsewhere else {
        doors[0].load.fetch_add(1, Relaxed);
        return serve(worker, &doors[0].load, Ok(stream), address);
    };
    match stream.into_std() {
        Ok(stream) => {
            door.load.fetch_add(1, Relaxed);
            permit.send((stream, address));
        }
        Err(_) => worker.proxy.gate.closed(),
    }
}

fn serve(worker: &Rc<Worker>, load: &Arc<AtomicUsize>, stream: std::io::Result<TcpStream>, address: SocketAddr) {
    let is_over_limit = worker.proxy.gate.open_connections() > worker.proxy.settings().max_connections;
    let counted = Counted { worker: Rc::clone(worker), load: Arc::clone(load) };
    let Ok(stream) = stream else { return };
    tokio::task::spawn_local(async move {
        let counted = counted;
        connection::serve(&counted.worker, stream, address.ip().to_canonical(), is_over_limit).await;
    });
}

/// Takes a connection off the counts however its task ends.
struct Counted {
    worker: Rc<Worker>,
    load: Arc<AtomicUsize>,
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.load.fetch_sub(1, Relaxed);
        self.worker.proxy.gate.closed();
    }
}
