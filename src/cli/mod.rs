//! The command line.

mod alert;
mod arguments;
mod check;
mod explain;
mod fleet;
mod health;
mod init;
mod key_desk;
mod keys;
mod replay;
mod run;
mod table;
mod users;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::arguments::{Arguments, Command, Files, Fleet};
use crate::base::clock::Clock;
use crate::config::{Overrides, Report, Setup, Snapshot, Sources, read, state_note};
use crate::observe::{Audit, AuditEntry};
use crate::store::Ledger;

type Outcome = anyhow::Result<ExitCode>;

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let outcome = match arguments.command {
        None => run::run(arguments.run),
        Some(command) => dispatch(command, &mut io::stdout().lock()),
    };
    outcome.unwrap_or_else(|error| {
        // As when the output is piped to `head`.
        if error.downcast_ref::<io::Error>().is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe) {
            let _ = writeln!(io::stderr(), "error: {error:#}");
        }
        ExitCode::FAILURE
    })
}

fn dispatch(command: Command, out: &mut impl Write) -> Outcome {
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(tracing::Level::WARN)
        .without_time()
        .with_target(false)
        .with_ansi(false)
        .init();
    match command {
        Command::Check { files, json } => return check::run(&files, json, out),
        Command::Init { folder, state_dir } => init::run(&folder, state_dir.as_deref(), out)?,
        Command::Explain(arguments) => explain::run(arguments, out)?,
        Command::Replay(arguments) => replay::run(arguments, out)?,
        Command::Keys(command) => keys::run(command, out)?,
        Command::Admin(command) => users::run(command, out)?,
        Command::Fleet(Fleet::Export { folder, files }) => fleet::export(&files, &folder, out)?,
        Command::TestAlert(files) => alert::run(&files, out)?,
        Command::Health { url } => health::run(&url, out)?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "gateway", &mut script);
            out.write_all(&script)?;
        }
        Command::Man => clap_mangen::Man::new(Arguments::command()).render(out)?,
    }
    Ok(ExitCode::SUCCESS)
}

impl Files {
    fn setup(&self) -> Setup {
        let mut setup = Setup { is_command: true, ..Setup::new(Some(self.config.clone()), Overrides::default()) };
        let noted = || state_note::follow(setup.file.as_ref()?)?.into_os_string().into_string().ok();
        setup.overrides.settings.extend(self.state_dir.clone().or_else(noted).map(|folder| ("state_dir", folder)));
        setup
    }

    fn load(&self) -> anyhow::Result<Snapshot> {
        let (snapshot, report) = self.check();
        snapshot.ok_or_else(|| anyhow::anyhow!("{report}"))
    }

    /// In a fleet, with the records that the state folder has a copy of.
    fn check(&self) -> (Option<Snapshot>, Report) {
        let (setup, sources) = (self.setup(), Sources::default());
        match read::load(&setup, &sources) {
            (Some(plain), _) if plain.boot.fleet.is_some() => {
                read::load_with(&setup, &sources, &crate::fleet::saved_records(&read_ledger(&plain), &plain.boot.vault))
            }
            outcome => outcome,
        }
    }
}

/// With a configuration file there always is one.
fn state_dir(snapshot: &Snapshot) -> &Path {
    snapshot.boot.state_dir.as_deref().unwrap_or(Path::new("state"))
}

/// What the state folder holds, for a command that changes nothing.
fn read_ledger(snapshot: &Snapshot) -> Ledger {
    let ledger = Ledger::default();
    ledger.read(state_dir(snapshot), Clock::system().now());
    ledger
}

/// Whom a command's changes are credited to.
fn author() -> String {
    let user = ["SUDO_USER", "USER"].into_iter().find_map(|name| std::env::var(name).ok()).unwrap_or_default();
    format!("(command) {user}").trim().to_owned()
}

fn audit(state_dir: &Path, action: &str, target: &str) {
    let entry = AuditEntry::new(Clock::system().now(), &author(), action, target, "");
    Audit::new(Some(state_dir)).record(&[entry]);
}

fn write_json(out: &mut impl Write, value: &impl serde::Serialize) -> anyhow::Result<()> {
    Ok(writeln!(out, "{}", serde_json::to_string_pretty(value)?)?)
}
