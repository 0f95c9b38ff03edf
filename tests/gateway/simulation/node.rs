//! One gateway process without its sockets, and a way to Redis that can be cut.

use std::sync::Arc;

use gateway::pipeline::{Pipeline, Shared};
use gateway::store::{Journal, SOCKET_NAME, Store};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::support::*;

pub struct Node {
    pub pipeline: Pipeline,
    journal: Journal,
    _serving: JoinSet<()>,
}

impl Node {
    pub async fn start(site: &Site, snapshot: &gateway::config::Snapshot) -> Self {
        let (store, folder) = (Store::new(&snapshot.boot.store, &site.clock), site.path("state"));
        std::fs::create_dir_all(&folder).unwrap();
        let journal = Journal::open(Arc::clone(&store), &folder);
        let _ = std::fs::remove_file(folder.join(SOCKET_NAME));
        let mut serving = JoinSet::new();
        serving.spawn(store.serve_predecessors(UnixListener::bind(folder.join(SOCKET_NAME)).unwrap()));
        let shared = Shared { store, ..Shared::detached(site.clock.clone()) };
        shared.ledger.attach(&folder, site.clock.now());
        let node = Self { pipeline: Pipeline::new(shared).await, journal, _serving: serving };
        node.exchange().await;
        node
    }

    pub async fn exchange(&self) {
        let shared = &self.pipeline.shared;
        let _ = shared.ledger.exchange(&self.pipeline.counters, shared.clock.now()).await;
    }

    pub fn save(&mut self) {
        self.journal.save().unwrap();
    }

    /// Gives up the state folder, as the daemon does.
    pub fn retire(&mut self, site: &Site) {
        self.pipeline.shared.store.retire(Some(site.path("state").join(SOCKET_NAME)));
        self.pipeline.shared.ledger.detach();
        self.save();
    }
}

/// Passes connections on to Redis while it is whole.
pub struct Cable {
    pub port: u16,
    is_cut: watch::Sender<bool>,
}

impl Cable {
    pub async fn to(redis: &Redis) -> Self {
        let (listener, far_port) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), redis.port);
        let cable = Self { port: listener.local_addr().unwrap().port(), is_cut: watch::Sender::new(false) };
        let is_cut = cable.is_cut.subscribe();
        tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let mut is_cut = is_cut.clone();
                tokio::spawn(async move {
                    let mut far = TcpStream::connect(("127.0.0.1", far_port)).await.unwrap();
                    near.set_nodelay(true).and_then(|()| far.set_nodelay(true)).unwrap();
                    tokio::select! {
                        biased;
                        _ = is_cut.wait_for(|is_cut| *is_cut) => {}
                        _ = tokio::io::copy_bidirectional(&mut near, &mut far) => {}
                    }
                });
            }
        });
        cable
    }

    pub fn is_cut(&self) -> bool {
        *self.is_cut.borrow()
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.send_replace(is_cut);
    }
}
