//! Commands and flags. The doc comments here are the help text.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use crate::admin::auth::Role;

const EXAMPLES: &str = "\
Examples:
  gateway --upstream http://127.0.0.1:3000 --limit 100/min
  gateway init my-gateway && gateway --config my-gateway/gateway.toml
  gateway check --config gateway.toml
  gateway explain --config gateway.toml POST /login --ip 192.0.2.1
  gateway replay --config gateway.toml /var/log/nginx/access.log

Exit status: 0 on success, 1 on failure, 2 for a usage error.
Signals: SIGHUP reloads the files; SIGTERM drains and exits.";

/// A rate-limiting reverse proxy
#[derive(Parser)]
#[command(name = "gateway", version, after_help = EXAMPLES, arg_required_else_help = true)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct Arguments {
    #[command(flatten)]
    pub run: Run,
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Args)]
pub struct Run {
    /// The gateway.toml to run with; the other flags override it
    #[arg(short, long, value_name = "FILE", required_unless_present = "upstream")]
    pub config: Option<PathBuf>,
    /// Where to forward to: http://HOST:PORT, https://HOST, unix:PATH or builtin:echo
    #[arg(long, value_name = "URL")]
    pub upstream: Option<String>,
    /// A limit for each address, such as 100/min; with a file, it sets the policy called default
    #[arg(long, value_name = "RATE", allow_hyphen_values = true)]
    pub limit: Option<String>,
    /// Where to listen [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<String>,
    /// Where the admin API and the dashboard listen
    #[arg(long, value_name = "ADDR")]
    pub admin_listen: Option<String>,
    /// Where counters, users and history are kept
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<String>,
}

#[derive(Args)]
pub struct Files {
    /// The gateway.toml to use
    #[arg(short, long, value_name = "FILE", default_value = "gateway.toml")]
    pub config: PathBuf,
    /// The state folder; if absent, the one that the gateway last ran with
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<String>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Write a starter gateway.toml and CSV files; never overwrites
    Init {
        #[arg(value_name = "DIR")]
        folder: PathBuf,
        /// Where the settings say that the state is kept; DIR/state if absent
        #[arg(long, value_name = "STATE")]
        state_dir: Option<PathBuf>,
    },
    /// Validate the files, and report every problem
    Check {
        #[command(flatten)]
        files: Files,
        /// Print {valid, errors, warnings}
        #[arg(long)]
        json: bool,
    },
    /// Show what would happen to a request, and why
    #[command(after_help = "Example:\n  gateway explain --config gateway.toml GET /api/users/7 -H 'X-API-Key: abc'")]
    Explain(Explain),
    /// Run access logs through the policies, and report who would be refused
    #[command(
        after_help = "Example:\n  gateway replay --config gateway.toml --against stricter.toml access.log access.log.2.gz"
    )]
    Replay(Replay),
    /// Manage API keys and the master key
    #[command(subcommand)]
    Keys(Keys),
    /// Manage admin users, whether or not the gateway is running
    #[command(subcommand)]
    Admin(Users),
    /// Work with the records that a fleet keeps above its files
    #[command(subcommand)]
    Fleet(Fleet),
    /// Send a test alert to the webhook, and say whether it was taken
    TestAlert(Files),
    /// Exit 0 if a gateway answers its health path, as a container's health check
    Health {
        #[arg(default_value = "http://127.0.0.1:8080/health")]
        url: String,
    },
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man,
}

#[derive(Args)]
pub struct Explain {
    #[command(flatten)]
    pub files: Files,
    pub method: String,
    pub path: String,
    /// The address that the request comes from [default: 127.0.0.1]
    #[arg(long, value_name = "ADDRESS")]
    pub ip: Option<String>,
    /// A request header; may be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE", value_parser = header)]
    pub headers: Vec<(String, String)>,
    /// The request's body
    #[arg(long, value_name = "TEXT")]
    pub body: Option<String>,
    /// Take the caller to be this client, in place of a key or token
    #[arg(long, value_name = "NAME")]
    pub client: Option<String>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Replay {
    #[command(flatten)]
    pub files: Files,
    /// Access logs of the usual proxies or of the gateway, plain or gzip; - or none reads standard input
    #[arg(value_name = "LOG")]
    pub logs: Vec<PathBuf>,
    /// Also replay under this configuration, and show who gains and who loses by it
    #[arg(long, value_name = "FILE")]
    pub against: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Keys {
    /// Make a key, store it sealed, and print it once
    #[command(after_help = "Example:\n  gateway keys add acme --tier premium --config gateway.toml")]
    Add {
        /// The client's name; keys with the same name share a quota
        client: String,
        #[arg(long, default_value = "free")]
        tier: String,
        /// The date from which the key no longer works
        #[arg(long, value_name = "DATE")]
        expires: Option<String>,
        /// Also make a signing secret, which the client must then use
        #[arg(long)]
        signing: bool,
        #[command(flatten)]
        files: Files,
    },
    /// List the keys by their ids
    List(Files),
    /// Refuse a key, or all of a client's keys, until it is restored
    Revoke {
        /// A key, its id, or a client's name
        target: String,
        #[command(flatten)]
        files: Files,
    },
    /// Undo the revocation of a key, or of all of a client's keys
    Restore {
        /// A key, its id, or a client's name
        target: String,
        #[command(flatten)]
        files: Files,
    },
    /// Seal the keys and signing secrets that were typed in by hand
    Encrypt(Files),
    /// Seal everything again under a new master key; safe to interrupt and run again
    RotateMaster(Files),
}

#[derive(Subcommand)]
pub enum Users {
    /// Add a user, and print the otpauth:// URI for their authenticator
    #[command(
        after_help = "Example:\n  gateway admin add-user ops --role admin --config gateway.toml --password-stdin < password.txt"
    )]
    AddUser {
        #[arg(long)]
        role: Role,
        #[command(flatten)]
        enrolment: Enrolment,
    },
    /// List the users
    #[command(alias = "list-users")]
    List(Files),
    /// Remove a user, with their sessions and tokens
    #[command(alias = "remove-user")]
    Remove {
        name: String,
        #[command(flatten)]
        files: Files,
    },
    /// Give a user a new password and TOTP seed, ending their sessions and tokens
    #[command(alias = "reset-user")]
    Reset(Enrolment),
}

#[derive(Args)]
pub struct Enrolment {
    pub name: String,
    /// Read the password from the first line of standard input
    #[arg(long, required = true)]
    pub password_stdin: bool,
    #[command(flatten)]
    pub files: Files,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    text.split_once(':').map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("write it like 'Name: value'")
}

#[derive(Subcommand)]
pub enum Fleet {
    /// Write the files with the records folded in, ready for version control
    Export {
        #[arg(value_name = "DIR")]
        folder: PathBuf,
        #[command(flatten)]
        files: Files,
    },
}
