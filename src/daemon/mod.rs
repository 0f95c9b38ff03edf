//! Starts every part of a running gateway, and stops them in the right order.

mod bell;
mod fleet;
mod handover;
mod housekeeping;
mod listeners;
mod saving;
mod signpost;
mod sockets;
mod withdrawals;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use sd_notify::NotifyState;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{Instant, sleep, sleep_until};

pub use self::bell::Bell;
use self::fleet::Follower;
use self::handover::StateFolder;
use self::housekeeping::Housekeeping;
use self::listeners::Listeners;
use self::sockets::FolderSocket;
use crate::admin::auth::Accounts;
use crate::admin::{self, Admin};
use crate::base::background::Repeating;
use crate::base::clock::Clock;
use crate::base::tls::KeyPair;
use crate::base::{background, tls};
use crate::config::change::Live;
use crate::observe::{AccessLog, Observer, webhook};
use crate::pipeline::{KeySet, Pipeline, Shared};
use crate::proxy::{Phase, Proxy, Workers};
use crate::store::Store;

/// On stopping, a kept-alive connection gets this long to send a request that is already on its way.
const IDLE_GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub enum Signal {
    Reload,
    /// Drains. A second one stops at once.
    Stop,
}

pub struct Daemon {
    pub address: SocketAddr,
    pub admin_address: Option<SocketAddr>,
    /// The secret of the set-up link, while there is no admin user.
    pub setup_secret: Option<String>,
    proxy: Arc<Proxy>,
    workers: Workers,
    /// Kept for a successor until draining begins.
    listeners: Option<Listeners>,
    /// `None` once a successor has the state.
    state: Option<State>,
    /// Where the state folder's owner, whoever that is by now, takes calls on its counters.
    counters_door: Option<FolderSocket>,
    _tasks: JoinSet<()>,
}

/// Everything that writes to the state folder.
struct State {
    admin: JoinSet<()>,
    housekeeping: Housekeeping,
    saving: Repeating,
    reporting: Option<Repeating>,
    folder: Option<StateFolder>,
}

/// For everything but requests.
pub fn control_runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(8)
        .on_thread_start(background::lower_priority)
        .build()
}

impl Daemon {
    pub async fn start(config: Live, clock: Clock) -> anyhow::Result<Self> {
        let (config, mut tasks) = (Arc::new(config), JoinSet::new());
        let boot = &config.boot;
        // Whatever can fail comes before a running gateway is asked to give way.
        let server =
            |pairs: &[KeyPair], protocols| (!pairs.is_empty()).then(|| tls::server(pairs, protocols)).transpose();
        let public_tls = server(&boot.tls, &[tls::HTTP2, tls::HTTP1])?;
        let admin_tls = server(boot.admin.as_ref().map_or(&[], |admin| &admin.tls), &[tls::HTTP1])?.map(Arc::new);
        let accounts = boot
            .state_dir
            .as_ref()
            .filter(|_| boot.admin.is_some())
            .map(|folder| Accounts::new(folder, boot.vault.clone()));
        accounts.iter().try_for_each(Accounts::verify)?;
        let (key_set, (tried, first_fetch)) = (Arc::<KeySet>::default(), oneshot::channel());
        tasks.spawn(Arc::clone(&key_set).keep_fresh(Arc::clone(&config), tried));
        let _ = first_fetch.await;
        let (folder, listeners) = handover::claim(boot).await?;

        let state_dir = folder.as_ref().map(|folder| folder.path.clone());
        if let Some(state_dir) = &state_dir {
            signpost::put_up(config.setup(), state_dir, &mut tasks);
        }
        let (observer, outbox) = Observer::new(state_dir.as_deref());
        let shared = Shared {
            store: Store::new(&boot.store, &clock),
            ledger: Arc::default(),
            key_set,
            queues: Arc::default(),
            clock,
        };
        let proxy = Arc::new(Proxy {
            config: Arc::clone(&config),
            shared: shared.clone(),
            observer: Arc::new(observer),
            access_log: boot.log.access.then(AccessLog::to_standard_output),
            tls: public_tls,
            upstreams: Default::default(),
            lifecycle: Default::default(),
            gate: Default::default(),
            fleet: Default::default(),
        });
        let saving = saving::start(&proxy, state_dir.as_deref())?;
        let counters_door =
            folder.as_ref().and_then(|folder| FolderSocket::locate(&folder.path, crate::store::SOCKET_NAME).ok());
        match counters_door.as_ref().map(FolderSocket::listen) {
            Some(Ok(listener)) => drop(tasks.spawn(shared.store.serve_predecessors(listener))),
            Some(Err(error)) => tracing::warn!("a process that this one took over from cannot settle: {error}"),
            None => {}
        }
        let housekeeping = Housekeeping::start(&proxy, state_dir.as_deref(), admin_tls.clone())?;
        tasks.spawn(webhook::deliver(outbox, Arc::clone(&config), proxy.observer.metrics.webhook_failures.clone()));
        let pipeline = Pipeline::new(shared.clone()).await;
        let address = listeners.public.local_addr()?;
        let follower = Follower::new(&proxy, &pipeline.counters, address);
        housekeeping::join_fleet(&proxy, &pipeline, follower.clone(), &mut tasks).await;
        let workers =
            Workers::start(&proxy, listeners.public.try_clone()?).await.context("cannot start the workers")?;

        let (mut admin_tasks, mut setup_secret) = (JoinSet::new(), None);
        if let (Some(settings), Some(accounts), Some(listener)) = (&boot.admin, accounts, &listeners.admin) {
            let app = Admin::new(Arc::clone(&proxy), pipeline, settings.clone(), accounts);
            setup_secret = app.open_setup();
            admin_tasks.spawn(admin::serve(app, TcpListener::from_std(listener.try_clone()?)?, admin_tls));
        }
        let admin_address = listeners.admin.as_ref().map(|listener| listener.local_addr()).transpose()?;
        let reporting = follower.as_ref().map(Follower::start_reporting).transpose()?;
        Ok(Self {
            address,
            admin_address,
            setup_secret,
            proxy,
            workers,
            listeners: Some(listeners),
            state: Some(State { admin: admin_tasks, housekeeping, saving, reporting, folder }),
            counters_door,
            _tasks: tasks,
        })
    }

    /// Serves until told to stop or until a successor takes over, and then drains.
    pub async fn run(mut self, mut signals: mpsc::Receiver<Signal>) {
        notify(&[NotifyState::MainPid(std::process::id()), NotifyState::Ready]);
        let mut has_successor = loop {
            tokio::select! {
                signal = signals.recv() => match signal {
                    Some(Signal::Reload) => self.reload().await,
                    Some(Signal::Stop) | None => break false,
                },
                () = self.successor() => break true,
            }
        };
        tracing::info!(has_successor, "draining");
        if !has_successor {
            notify(&[NotifyState::Stopping]);
        }
        self.listeners = None;
        self.proxy.lifecycle.enter(Phase::Draining);
        let deadline = Instant::now() + self.proxy.config.boot.proxy.drain_timeout;
        let proxy = Arc::clone(&self.proxy);
        let _ = tokio::time::timeout_at(deadline.min(Instant::now() + IDLE_GRACE), all_closed(&proxy)).await;
        self.proxy.lifecycle.enter(Phase::Closing);
        loop {
            if has_successor {
                self.release_state(true).await;
            }
            tokio::select! {
                () = all_closed(&proxy) => break,
                () = sleep_until(deadline) => break,
                Some(Signal::Stop) = signals.recv() => break,
                () = self.successor() => has_successor = true,
            }
        }
        self.proxy.lifecycle.enter(Phase::Stopped);
        // Requests that were cut off give up their places before the counters are saved.
        self.workers.join();
        self.release_state(false).await;
    }

    async fn reload(&self) {
        let config = Arc::clone(&self.proxy.config);
        notify(&[NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now().ok()).collect::<Vec<_>>());
        // The outcome is logged and counted.
        let _ = spawn_blocking(move || config.reload(Live::FILE_WATCHER).is_ok()).await;
        notify(&[NotifyState::Ready]);
    }

    /// Ready when another process has our listeners and is waiting for the state folder.
    async fn successor(&self) {
        match self.state.as_ref().and_then(|state| state.folder.as_ref()) {
            Some(folder) => folder.successor(self.listeners.as_ref()).await,
            None => std::future::pending().await,
        }
    }

    /// Saves everything a last time, and only then unlocks the folder.
    async fn release_state(&mut self, has_successor: bool) {
        let Some(State { mut admin, housekeeping, saving, reporting, folder }) = self.state.take() else { return };
        admin.shutdown().await;
        let successor = self.counters_door.as_ref().filter(|_| has_successor).map(|door| door.path.clone());
        self.proxy.shared.store.retire(successor);
        let _ = spawn_blocking(move || {
            drop(saving);
            drop(reporting);
            housekeeping.finish();
        })
        .await;
        drop(folder);
    }
}

async fn all_closed(proxy: &Proxy) {
    // The first look comes late enough for the workers to have taken the last queued connections.
    while {
        sleep(Duration::from_millis(10)).await;
        proxy.gate.open_connections() > 0
    } {}
}

/// Does nothing outside systemd.
fn notify(states: &[NotifyState<'_>]) {
    let _ = sd_notify::notify(states);
}
