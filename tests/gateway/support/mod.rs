//! Starts a gateway, a backend and a client in a few lines. Everything listens on free loopback ports.

mod admin;
mod backend;
mod certificates;
mod fronts;
mod http;
mod processes;
mod redis;
mod relay;
mod running;
mod site;

use std::time::{Duration, Instant};

pub use admin::{Operator, PASSWORD, totp};
pub use backend::Backend;
pub use certificates::Authority;
pub use fronts::{Front, Kind, snippet};
pub use gateway::base::clock::{DAY, HOUR, MINUTE, SECOND};
pub use http::{Call, Connection, Message};
pub use processes::{Process, free_port, nginx, run};
pub use redis::{Cluster, Redis, Sentinels, on_both_stores};
pub use relay::{Mishap, Relay};
pub use running::Gateway;
pub use serde_json::{Value, json};
pub use site::{BINARY, Site, repository};

/// Waits for something that another thread or process is about to do.
#[track_caller]
pub fn eventually(happened: impl FnMut() -> bool) {
    within(Duration::from_secs(30), happened);
}

/// For the bounds that the gateway promises.
#[track_caller]
pub fn within(limit: Duration, mut happened: impl FnMut() -> bool) {
    let started = Instant::now();
    while !happened() {
        assert!(started.elapsed() < limit, "it did not happen within {limit:?}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Runs `count` copies of `work` side by side.
pub fn at_once<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (barrier, work) = (&std::sync::Barrier::new(count), &work);
    std::thread::scope(|scope| {
        let start = |number| {
            scope.spawn(move || {
                barrier.wait();
                work(number)
            })
        };
        (0..count).map(start).collect::<Vec<_>>().into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Sends `call` over and over while `work` runs, and returns every status and the longest wait.
pub fn under_traffic(call: &Call, work: impl FnOnce()) -> (Vec<u16>, Duration) {
    let (running, ended) = std::sync::mpsc::channel::<()>();
    std::thread::scope(|scope| {
        let traffic = scope.spawn(move || {
            let (mut statuses, mut longest) = (Vec::new(), Duration::ZERO);
            while statuses.is_empty()
                || ended
                    .recv_timeout(Duration::from_millis(10))
                    .is_err_and(|error| error == std::sync::mpsc::RecvTimeoutError::Timeout)
            {
                let started = Instant::now();
                statuses.push(call.status());
                longest = longest.max(started.elapsed());
            }
            (statuses, longest)
        });
        let running = running;
        work();
        drop(running);
        traffic.join().unwrap()
    })
}

pub fn jwt(secret: &str, claims: Value) -> String {
    let key = jsonwebtoken::EncodingKey::from_secret(secret.as_bytes()).unwrap();
    jsonwebtoken::encode(&jsonwebtoken::Header::default(), &claims, &key).unwrap()
}
