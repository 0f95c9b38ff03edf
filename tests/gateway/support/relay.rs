//! A way to Redis on which the answer to a charge can be lost or held up.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use super::Redis;

#[derive(Clone, Copy, PartialEq)]
pub enum Mishap {
    /// The connection is cut in the answer's place.
    Lost,
    /// The answer waits until the mishap is taken away.
    Held,
}

pub struct Relay {
    pub port: u16,
    /// For the next script call.
    mishap: Arc<Mutex<Option<Mishap>>>,
}

impl Relay {
    pub fn to(redis: &Redis) -> Self {
        let (listener, far_port) = (TcpListener::bind("127.0.0.1:0").unwrap(), redis.port);
        let relay = Self { port: listener.local_addr().unwrap().port(), mishap: Arc::default() };
        let mishap = Arc::clone(&relay.mishap);
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(("127.0.0.1", far_port)) else { return };
                let (mishap, doom) = (Arc::clone(&mishap), Arc::new(Mutex::new(None)));
                let (armed, due) = (Arc::clone(&mishap), Arc::clone(&doom));
                pump(&near, &far, move |bytes| {
                    if bytes.windows(7).any(|word| word == b"EVALSHA") {
                        *doom.lock().unwrap() = *armed.lock().unwrap();
                    }
                    true
                });
                pump(&far, &near, move |_| match due.lock().unwrap().take() {
                    Some(Mishap::Lost) => mishap.lock().unwrap().take().is_none(),
                    Some(Mishap::Held) => {
                        super::eventually(|| mishap.lock().unwrap().is_none());
                        true
                    }
                    None => true,
                });
            }
        });
        relay
    }

    pub fn set(&self, mishap: Option<Mishap>) {
        *self.mishap.lock().unwrap() = mishap;
    }
}

fn pump(from: &TcpStream, to: &TcpStream, passes: impl Fn(&[u8]) -> bool + Send + 'static) {
    let (mut from, mut to, mut buffer) = (from.try_clone().unwrap(), to.try_clone().unwrap(), vec![0; 1 << 16]);
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            if !passes(&buffer[..length]) || to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}
