//! The settings that a process keeps for its whole life.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::Level;

use super::{Reader, addresses, doubts};
use crate::base::clock::{DAY, HOUR, MINUTE, SECOND};
use crate::base::invalid::{Fault, not_a};
use crate::base::tls::{KeyPair, Trust};
use crate::base::values::{self, boolean, choice, number};
use crate::config::format::Row;
use crate::config::format::document::Document;
use crate::config::settings::{AdminSettings, Boot, FleetSettings, LogSettings, ProxySettings, StoreSettings};
use crate::config::{Severity, Vault};

pub fn read(reader: &Reader<'_>, document: &Document<'_>, top: &Row<'_>, store: &Row<'_>, proxy: &Row<'_>) -> Boot {
    let (state_dir, vault) = read_state(reader, top);
    let watch = |text: &str| choice(text, &[("events", true), ("poll", false)]);
    let store = read_store(reader, store, document.has("fleet"));
    Boot {
        fleet: store.is_fleet.then(|| read_fleet(&document.table("fleet"), &store)),
        listen: top.get("listen", addresses::listen).unwrap_or((Ipv4Addr::LOCALHOST, 8080).into()),
        decides_only: decides_only(top),
        workers: top.get("workers", |text| number(text, 0..=1024)).unwrap_or(0) as usize,
        file_events: top.get("watch", watch).unwrap_or(true),
        tls: server_tls(reader, document, "tls"),
        store,
        proxy: read_proxy(proxy),
        admin: document.has("admin").then(|| read_admin(reader, document, state_dir.is_some())),
        log: read_log(&document.table("log")),
        state_dir,
        vault,
    }
}

pub fn decides_only(top: &Row<'_>) -> bool {
    top.text("upstream") == Some("none")
}

/// Where the state folder and the master key are.
pub fn read_state(reader: &Reader<'_>, top: &Row<'_>) -> (Option<PathBuf>, Vault) {
    let setup = reader.setup;
    // A flag's path is relative to where the command was typed.
    let state_flag =
        setup.overrides.settings.iter().find(|(name, _)| *name == "state_dir").map(|(_, path)| path.into());
    let state_dir = state_flag.or(reader.path(top, "state_dir")).or(setup.file.as_ref().map(|_| setup.path("state")));
    let key_file = reader.path(top, "master_key_file").or(state_dir.as_ref().map(|folder| folder.join("master.key")));
    let variable = setup.environment.get(Vault::VARIABLE).filter(|keys| !keys.is_empty()).cloned();
    let mut vault = Vault { variable, file: key_file.unwrap_or_default(), ..Vault::default() };
    if setup.is_command && vault.variable.is_none() && !vault.file.exists() {
        vault.witnesses = files_with_secrets(reader, state_dir.as_deref());
        vault.settings =
            setup.file.clone().filter(|_| !setup.overrides.settings.iter().any(|(name, _)| *name == "state_dir"));
    }
    (state_dir, reader.vault.get_or_init(|| vault).clone())
}

fn files_with_secrets(reader: &Reader<'_>, state_dir: Option<&Path>) -> Vec<PathBuf> {
    let settings = reader.setup.file.as_deref().and_then(|path| reader.existing(path).ok()).unwrap_or_default();
    let mut paths = super::paths(reader.setup, &settings);
    if let Some(folder) = state_dir {
        paths.push(folder.join("admins.json"));
        paths.extend(crate::base::files::list(&folder.join("history")).into_iter().map(|(_, path)| path));
    }
    paths
}

/// The authority to believe and the certificate to show, under the given keys.
pub fn trust(reader: &Reader<'_>, row: &Row<'_>, ca: &'static str, identity: Option<[&'static str; 2]>) -> Trust {
    let identity =
        identity.filter(|[cert, key]| row.has(cert) | row.has(key)).and_then(|keys| key_pair(reader, row, keys));
    let trust = Trust { ca: reader.path(row, ca), identity };
    if trust != Trust::default() {
        check_certificates(reader, row, ca, trust.client_config().map(drop));
    }
    trust
}

fn server_tls(reader: &Reader<'_>, document: &Document<'_>, table: &str) -> Vec<KeyPair> {
    let checked_pair = |row: &Row<'_>| {
        let pair = key_pair(reader, row, ["cert", "key"]);
        pair.inspect(|pair| check_certificates(reader, row, "cert", pair.certified().map(drop)))
    };
    let (row, further) = (document.table(table), format!("{table}.certificates"));
    let mut pairs = Vec::new();
    if row.has("cert") | row.has("key") || (document.has(table) && document.array(&further).next().is_none()) {
        pairs.extend(checked_pair(&row));
    }
    row.refuse_unknown(&["certificates"]);
    for row in document.array(&further) {
        pairs.extend(checked_pair(&row));
        row.refuse_unknown(&[]);
    }
    pairs
}

fn key_pair(reader: &Reader<'_>, row: &Row<'_>, names: [&'static str; 2]) -> Option<KeyPair> {
    let [cert, key] = names.map(|name| row.require(name, |text| reader.located(text)));
    Some(KeyPair { cert: cert?, key: key? })
}

fn check_certificates(reader: &Reader<'_>, row: &Row<'_>, name: &str, outcome: anyhow::Result<()>) {
    // A running gateway has good ones in hand, and a renewal half done must not hold up other changes.
    let severity = if reader.setup.is_running { Severity::Warning } else { Severity::Error };
    if let Err(error) = outcome {
        row.report(
            severity,
            name,
            Fault::FileError.because(format!("{error:#}"), "give PEM files that belong together"),
        );
    }
}

fn read_store(reader: &Reader<'_>, row: &Row<'_>, is_fleet: bool) -> StoreSettings {
    let mut redis = reader.secret(row, ["url", "url_file"], addresses::redis);
    let username = row.get("username", values::text);
    let password = reader.secret(row, ["password", "password_file"], values::text);
    let sentinel_username = row.get("sentinel_username", values::text);
    let sentinel_password = reader.secret(row, ["sentinel_password", "sentinel_password_file"], values::text);
    let trust = trust(reader, row, "ca", Some(["cert", "key"]));
    if let Some(redis) = &mut redis {
        redis.username = username.or(redis.username.take());
        redis.password = password.or(redis.password.take());
        redis.sentinel_username = sentinel_username;
        redis.sentinel_password = sentinel_password;
        match &mut redis.tls {
            Some(tls) => *tls = trust,
            None if trust == Trust::default() => {}
            None => row
                .error("url", Fault::ConflictingSettings.because("certificates are set but TLS is off", "use rediss")),
        }
    }
    doubts::about_dependents(row, &["username", "password", "password_file", "ca", "cert"], &["url", "url_file"]);
    if let Some(seconds @ 20..) = row.text("timeout").and_then(|text| text.parse::<u64>().ok()) {
        let cause = format!("a bare number is seconds, so a request waits up to {seconds} s for Redis");
        row.warn("timeout", Fault::AmbiguousValue.because(cause, format!("write {seconds}ms or {seconds}s")));
    }
    let prefix = |text: &str| match text.bytes().all(|byte| byte.is_ascii_graphic() && !b"{}*?[]\\".contains(&byte)) {
        true => values::text(text),
        false => Err(not_a(text, "a key prefix", "use letters, digits, colons and underscores")),
    };
    StoreSettings {
        redis,
        is_fleet,
        timeout: wait(row, "timeout", 100),
        max_keys: row.get("max_keys", |text| number(text, 1..=1_000_000_000)).unwrap_or(1_000_000) as usize,
        prefix: row.get("prefix", prefix).unwrap_or_else(|| "rate_limit:".to_owned()),
    }
}

fn read_fleet(row: &Row<'_>, store: &StoreSettings) -> FleetSettings {
    if store.redis.is_none() && row.is_sound() {
        let cause = "a fleet keeps its records in Redis";
        row.error("", Fault::ConflictingSettings.because(cause, "set store.url, or remove the [fleet] table"));
    }
    let name = row.get("name", |text| match text.len() <= 128 && !text.contains(char::is_control) {
        true => values::text(text),
        false => Err(not_a(text, "a gateway's name", "use one line of up to 128 bytes")),
    });
    row.refuse_unknown(&[]);
    FleetSettings { name }
}

fn read_proxy(row: &Row<'_>) -> ProxySettings {
    let count = |name, default| row.get(name, |text| number(text, 1..=10_000_000)).unwrap_or(default);
    ProxySettings {
        proxy_protocol: row.get("proxy_protocol", boolean).unwrap_or(false),
        header_timeout: wait(row, "header_timeout", 10 * SECOND),
        idle_timeout: wait(row, "idle_timeout", 75 * SECOND),
        body_timeout: wait(row, "body_timeout", MINUTE),
        drain_timeout: wait(row, "drain_timeout", 25 * SECOND),
        max_header_size: row.get("max_header_size", |text| values::size(text, 1024..=1 << 20)).unwrap_or(64 << 10),
        max_connections: count("max_connections", 65_536) as usize,
        max_connections_per_address: count("max_connections_per_address", 16_384) as usize,
        http2_max_streams: count("http2_max_streams", 256) as u32,
        http2_max_resets: count("http2_max_resets", 1000) as u32,
    }
}

fn read_admin(reader: &Reader<'_>, document: &Document<'_>, has_state_dir: bool) -> AdminSettings {
    let row = document.table("admin");
    let admin = AdminSettings {
        listen: row.get("listen", addresses::listen).unwrap_or((Ipv4Addr::LOCALHOST, 9090).into()),
        tls: server_tls(reader, document, "admin.tls"),
        open_metrics: row.get("open_metrics", boolean).unwrap_or(false),
        session_lifetime: wait(&row, "session_lifetime", 8 * HOUR).as_millis() as u64,
    };
    let allows_plain = row.get("allow_plain_http", boolean).unwrap_or(false);
    if !(allows_plain || admin.listen.ip().is_loopback() || document.has("admin.tls")) {
        let cause = "passwords would cross the network unencrypted";
        row.error(
            "listen",
            Fault::ConflictingSettings.because(cause, "add [admin.tls], or set allow_plain_http = true"),
        );
    }
    if !has_state_dir {
        row.error("listen", Fault::MissingRequired.because("admin users need a state folder", "add --state-dir"));
    }
    row.refuse_unknown(&["tls"]);
    admin
}

fn read_log(row: &Row<'_>) -> LogSettings {
    let levels = [("error", Level::ERROR), ("warn", Level::WARN), ("info", Level::INFO), ("debug", Level::DEBUG)];
    let log = LogSettings {
        level: row.get("level", |text| choice(text, &levels)).unwrap_or(Level::INFO),
        json: row.get("format", |text| choice(text, &[("text", false), ("json", true)])).unwrap_or(false),
        access: row.get("access", boolean).unwrap_or(false),
    };
    row.refuse_unknown(&[]);
    log
}

fn wait(row: &Row<'_>, name: &'static str, default: u64) -> Duration {
    Duration::from_millis(row.get(name, |text| values::duration(text, 1..=30 * DAY)).unwrap_or(default))
}
