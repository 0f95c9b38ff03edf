//! A running gateway.

use std::net::SocketAddr;
use std::process::Command;
use std::thread::JoinHandle;

use gateway::base::clock::Clock;
use gateway::config::change::Live;
use gateway::daemon::{Daemon, Signal, control_runtime};
use tokio::sync::mpsc;

use super::{Call, Process, Site, eventually};

pub struct Gateway {
    pub address: SocketAddr,
    pub admin_address: Option<SocketAddr>,
    pub setup_secret: Option<String>,
    thread: Option<(mpsc::Sender<Signal>, JoinHandle<()>)>,
    process: Option<Process>,
    clock: Clock,
}

impl Gateway {
    pub fn inside(site: &Site) -> Self {
        let (config, clock) = (Live::load(site.setup(), site.clock.clone()).unwrap(), site.clock.clone());
        let ((signals, received), (started, has_started)) = (mpsc::channel(4), std::sync::mpsc::channel());
        let thread = std::thread::spawn(move || {
            control_runtime().unwrap().block_on(async {
                let daemon = Daemon::start(config, clock).await.unwrap();
                started.send((daemon.address, daemon.admin_address, daemon.setup_secret.clone())).unwrap();
                daemon.run(received).await;
            });
        });
        let (address, admin_address, setup_secret) = has_started.recv().unwrap();
        Self {
            address,
            admin_address,
            setup_secret,
            thread: Some((signals, thread)),
            process: None,
            clock: site.clock.clone(),
        }
    }

    pub fn outside(command: &mut Command) -> Self {
        let mut process = Process::start(command);
        eventually(|| {
            assert!(process.is_running(), "the gateway ended");
            process.output().contains("try:")
        });
        let output = process.output();
        let after = |label: &str, start: &str| {
            output.split_once(label)?.1.split_once(start)?.1.split(['/', '\n', ' ']).next().map(str::to_owned)
        };
        let address = |label| after(label, "://").map(|text| text.parse().unwrap());
        let (admin_address, setup_secret) = (address("dashboard:"), after("first user", "#setup="));
        Self {
            address: address("listening on").unwrap(),
            admin_address,
            setup_secret,
            thread: None,
            process: Some(process),
            clock: Clock::system(),
        }
    }

    pub fn now(&self) -> u64 {
        self.clock.now()
    }

    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().unwrap()
    }

    pub fn log(&self) -> String {
        self.process.as_ref().unwrap().output()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        eventually(|| self.log().contains(text));
    }

    /// Stops the binary as systemd would.
    pub fn terminate(&mut self) {
        self.process().signal(rustix::process::Signal::TERM);
        assert_eq!(self.process().exit_code(), Some(0));
    }

    pub fn call(&self, method: &str, target: &str) -> Call {
        Call::new(self.address, method, target)
    }

    pub fn get(&self, target: &str) -> Call {
        self.call("GET", target)
    }

    pub fn post(&self, target: &str) -> Call {
        self.call("POST", target)
    }

    /// With no token.
    pub fn admin(&self, method: &str, target: &str) -> Call {
        Call::new(self.admin_address.unwrap(), method, target)
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if let Some((signals, thread)) = self.thread.take() {
            // The second one ends the draining.
            let _ = signals.try_send(Signal::Stop).and_then(|()| signals.try_send(Signal::Stop));
            assert!(thread.join().is_ok() || std::thread::panicking());
        }
    }
}
