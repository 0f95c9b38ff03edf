//! Running the gateway: logging, signals and the start-up message.

use std::io::{self, IsTerminal, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::process::ExitCode;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::Outcome;
use super::arguments::Run;
use super::table::printable;
use crate::base::clock::Clock;
use crate::config::change::Live;
use crate::config::routes::Route;
use crate::config::settings::{Boot, LogSettings};
use crate::config::{Overrides, Setup, Snapshot};
use crate::daemon::{self, Daemon, Signal};
use crate::policy::{Mode, Origin, Policy};

const USAGE_ERROR: u8 = 2;
const ROUTES_SHOWN: usize = 10;

pub fn run(flags: Run) -> Outcome {
    let (has_file, has_limit) = (flags.config.is_some(), flags.limit.is_some());
    let named = [
        ("upstream", flags.upstream),
        ("listen", flags.listen),
        ("admin.listen", flags.admin_listen),
        ("state_dir", flags.state_dir),
    ];
    let settings = named.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
    let config = match Live::load(Setup::new(flags.config, Overrides { settings, limit: flags.limit }), Clock::system())
    {
        Err(error) if !has_file => {
            return Ok(writeln!(io::stderr(), "error: {error}").map(|()| ExitCode::from(USAGE_ERROR))?);
        }
        config => config?,
    };
    let (boot, destinations) = (config.boot.clone(), destinations(&config.snapshot()));
    let _log_writer = start_logging(&boot.log);
    config.stats().warnings.iter().take(20).for_each(|warning| tracing::warn!("{warning}"));
    if !has_file && !has_limit {
        tracing::warn!("nothing is limited; add --limit, as in --limit 100/min");
    } else if !limits_anyone(&config.snapshot()) {
        tracing::warn!("nothing is limited, because no policy enforces a limit and no client has a tier");
    }
    // Each client takes two descriptors, and the usual soft limit is only 1024.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });

    let runtime = daemon::control_runtime()?;
    let outcome = runtime.block_on(async {
        let signals = listen_for_signals()?;
        let daemon = Daemon::start(config, Clock::system()).await?;
        // With the access log on, standard output is for its lines alone. Nobody need be reading either stream.
        let _ = if boot.log.access {
            greet(&mut io::stderr(), &daemon, &boot, &destinations)
        } else {
            greet(&mut io::stdout(), &daemon, &boot, &destinations)
        };
        daemon.run(signals).await;
        Ok(ExitCode::SUCCESS)
    });
    runtime.shutdown_background();
    outcome
}

fn limits_anyone(snapshot: &Snapshot) -> bool {
    let has_tiers = snapshot.jwt.is_some() || snapshot.clients.all().any(|client| client.tier.is_some());
    let enforces = |policy: &Policy| policy.mode == Mode::Enforce && !policy.limits.is_empty();
    snapshot.policies.all().any(|policy| enforces(policy) && (has_tiers || policy.origin != Origin::Tier))
}

/// Lines go through a queue, so a slow reader of the log never holds up a worker.
fn start_logging(settings: &LogSettings) -> WorkerGuard {
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(4096).lossy(true).thread_name("log").finish(io::stderr());
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let lines = if settings.json {
        lines.json().flatten_event(true).boxed()
    } else {
        lines.with_ansi(io::stderr().is_terminal()).boxed()
    };
    // Libraries' own debug lines can hold headers and passwords.
    tracing_subscriber::registry().with(lines).with(Targets::new().with_target("gateway", settings.level)).init();
    guard
}

fn listen_for_signals() -> io::Result<mpsc::Receiver<Signal>> {
    let (sender, receiver) = mpsc::channel(4);
    for (kind, meaning) in [
        (SignalKind::hangup(), Signal::Reload),
        (SignalKind::terminate(), Signal::Stop),
        (SignalKind::interrupt(), Signal::Stop),
    ] {
        let (mut stream, sender) = (signal(kind)?, sender.clone());
        tokio::spawn(async move { while stream.recv().await.is_some() && sender.send(meaning).await.is_ok() {} });
    }
    Ok(receiver)
}

/// A line for each of the first routes.
fn destinations(snapshot: &Snapshot) -> String {
    let routes = snapshot.routes.all();
    let line = |route: &Route| {
        let places: Vec<String> = route.upstreams.iter().map(|upstream| upstream.place.to_string()).collect();
        let matched = if route.name == "upstream" { String::new() } else { format!("{} ", route.name) };
        format!("  forwards:  {}\n", printable(&format!("{matched}to {}", places.join(", "))))
    };
    match routes.len().checked_sub(ROUTES_SHOWN + 1) {
        _ if routes.is_empty() => "  forwards:  nothing; it answers another proxy's questions\n".to_owned(),
        Some(more) => {
            routes[..ROUTES_SHOWN].iter().map(line).collect::<String>()
                + &format!("             and {} more\n", more + 1)
        }
        None => routes.iter().map(line).collect(),
    }
}

fn greet(out: &mut impl Write, daemon: &Daemon, boot: &Boot, destinations: &str) -> io::Result<()> {
    let scheme = |is_secure: bool| if is_secure { "https" } else { "http" };
    let reachable = |address: SocketAddr| {
        if address.ip().is_unspecified() { (Ipv4Addr::LOCALHOST, address.port()).into() } else { address }
    };
    let public = scheme(!boot.tls.is_empty());
    let mut text = format!(
        "gateway is listening on {public}://{}\n{destinations}  try:       curl -i {public}://{}/\n",
        daemon.address,
        reachable(daemon.address)
    );
    if let Some((address, admin)) = daemon.admin_address.zip(boot.admin.as_ref()) {
        let dashboard = format!("{}://{}/", scheme(!admin.tls.is_empty()), reachable(address));
        text += &format!("  dashboard: {dashboard}\n");
        text.extend(
            daemon
                .setup_secret
                .iter()
                .map(|secret| format!("  first user: open {dashboard}#setup={secret} (works once)\n")),
        );
    }
    out.write_all(text.as_bytes()).and_then(|()| out.flush())
}
