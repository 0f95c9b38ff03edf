//! A backend that records what reaches it.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use super::{Connection, Message};

pub struct Backend {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    seen: Mutex<Vec<Message>>,
    connections: AtomicUsize,
    is_released: Mutex<bool>,
    released: Condvar,
    is_stopped: AtomicBool,
}

impl Backend {
    /// Answers with the status in `X-Status`, or 200, and with the field in `X-Reply`.
    /// A request with `X-Hold` waits for [`Self::release`].
    pub fn start() -> Self {
        Self::on_port(0)
    }

    pub fn on_port(port: u16) -> Self {
        Self::with(port, |shared, mut connection| {
            while let Some(request) = connection.message() {
                shared.seen.lock().unwrap().push(request.clone());
                if request.field("X-Hold").is_some() {
                    drop(shared.released.wait_while(shared.is_released.lock().unwrap(), |is_released| !*is_released));
                }
                let field = request.field("X-Reply").map(|field| format!("{field}\r\n")).unwrap_or_default();
                let status = request.field("X-Status").unwrap_or("200");
                connection.send(format!("HTTP/1.1 {status} Done\r\n{field}Content-Length: 2\r\n\r\nok"));
            }
        })
    }

    /// Runs `script` on each connection. What it returns is recorded.
    pub fn scripted(script: impl Fn(&mut Connection) -> Option<Message> + Send + Sync + 'static) -> Self {
        Self::with(0, move |shared, mut connection| {
            let seen = script(&mut connection);
            shared.seen.lock().unwrap().extend(seen);
        })
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn seen(&self) -> Vec<Message> {
        self.shared.seen.lock().unwrap().clone()
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }

    pub fn release(&self) {
        *self.shared.is_released.lock().unwrap() = true;
        self.shared.released.notify_all();
    }

    fn with(port: u16, serve: impl Fn(&Shared, Connection) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        rustix::net::listen(&listener, 1024).unwrap();
        let (backend, serve) =
            (Self { address: listener.local_addr().unwrap(), shared: Arc::default() }, Arc::new(serve));
        let shared = Arc::clone(&backend.shared);
        thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !shared.is_stopped.load(SeqCst)) {
                shared.connections.fetch_add(1, SeqCst);
                let (shared, serve) = (Arc::clone(&shared), Arc::clone(&serve));
                thread::spawn(move || serve(&shared, Connection::over(stream)));
            }
        });
        backend
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, SeqCst);
        self.release();
        let _ = TcpStream::connect(self.address);
    }
}
