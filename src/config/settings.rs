//! What `gateway.toml` says, as types. `docs/configuration.md` describes each setting.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use http::Uri;

use super::Vault;
use crate::base::tls::{KeyPair, Trust};
use crate::identity::address::AddressRules;
use crate::limit::FailureMode;

/// Settings that a reload applies.
pub struct Settings {
    pub health_path: String,
    pub quota_path: String,
    pub contact_email: String,
    pub require_identity: bool,
    /// In lower case.
    pub api_key_headers: Vec<String>,
    pub address: AddressRules,
    pub jwks: Option<(Uri, Trust)>,
    pub case_sensitive: bool,
    pub max_inspected_body: usize,
    /// How much of a body is held to estimate its tokens or to judge a condition.
    pub max_prompt: usize,
    pub max_signed_body: usize,
    pub max_signature_age: u64,
    pub on_failure: FailureMode,
    pub headers: Headers,
    pub cors_origins: Vec<String>,
    pub alerts: Alerts,
    pub bans: Option<BanRule>,
    pub retention: u64,
    pub described_by: DescribedBy,
}

/// In decision mode, the one place in which the front proxy's account of a request is looked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DescribedBy {
    #[default]
    XForwarded,
    XOriginal,
    Request,
}

#[derive(Clone, Copy, Debug)]
pub struct Headers {
    pub reset_as_epoch: bool,
    pub response_time: bool,
    pub ietf_draft: Option<u8>,
}

pub struct Alerts {
    pub threshold: f64,
    pub webhook: Option<Webhook>,
}

#[derive(Clone)]
pub struct Webhook {
    /// This is a secret.
    pub url: Uri,
    pub trust: Trust,
    pub format: WebhookFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum WebhookFormat {
    Json,
    Slack,
    Discord,
    Teams,
    Mattermost,
}

impl WebhookFormat {
    /// By the shape of the addresses that each service hands out.
    pub fn of(url: &Uri) -> Self {
        let host = format!(".{}", url.host().unwrap_or("").to_ascii_lowercase());
        let is_at = |domains: &[&str]| domains.iter().any(|domain| host.ends_with(domain));
        let id = url.path().rsplit_once("/hooks/").map_or("", |(_, id)| id);
        match () {
            () if is_at(&[".slack.com", ".slack-gov.com"]) || url.path().ends_with("/slack") => Self::Slack,
            () if is_at(&[".discord.com", ".discordapp.com"]) => Self::Discord,
            () if is_at(&[".webhook.office.com", ".powerplatform.com"]) => Self::Teams,
            () if id.len() == 26 && id.bytes().all(|byte| byte.is_ascii_alphanumeric()) => Self::Mattermost,
            () => Self::Json,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct BanRule {
    pub after: u64,
    pub within: u64,
    pub duration: u64,
}

/// Settings that only a new process applies.
#[derive(Clone)]
pub struct Boot {
    pub listen: SocketAddr,
    /// Decision mode, where the gateway only answers another proxy's questions. A reload does apply this.
    pub decides_only: bool,
    pub workers: usize,
    /// Without one, nothing is kept between runs.
    pub state_dir: Option<PathBuf>,
    pub vault: Vault,
    pub file_events: bool,
    /// Empty for plain HTTP. A reload applies any change but that.
    pub tls: Vec<KeyPair>,
    pub store: StoreSettings,
    pub proxy: ProxySettings,
    pub admin: Option<AdminSettings>,
    pub log: LogSettings,
    pub fleet: Option<FleetSettings>,
}

impl Boot {
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        let changes = [
            ("listen", self.listen != other.listen),
            ("workers", self.workers != other.workers),
            ("state_dir", self.state_dir != other.state_dir),
            ("master_key_file", self.vault != other.vault && self.state_dir == other.state_dir),
            ("watch", self.file_events != other.file_events),
            ("tls", self.tls.is_empty() != other.tls.is_empty()),
            ("store", self.store != other.store),
            ("proxy", self.proxy != other.proxy),
            ("admin", self.admin != other.admin),
            ("log", self.log != other.log),
            ("fleet", self.fleet != other.fleet),
        ];
        changes.into_iter().filter(|(_, changed)| *changed).map(|(name, _)| name).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProxySettings {
    pub proxy_protocol: bool,
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
    pub body_timeout: Duration,
    pub drain_timeout: Duration,
    pub max_header_size: usize,
    pub max_connections: usize,
    pub max_connections_per_address: usize,
    pub http2_max_streams: u32,
    pub http2_max_resets: u32,
}

#[derive(Clone, PartialEq, Eq)]
pub struct StoreSettings {
    pub redis: Option<RedisSettings>,
    pub timeout: Duration,
    pub max_keys: usize,
    pub prefix: String,
    pub is_fleet: bool,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct RedisSettings {
    pub topology: Topology,
    pub hosts: Vec<(String, u16)>,
    pub database: i64,
    pub username: Option<String>,
    pub password: Option<String>,
    pub sentinel_username: Option<String>,
    pub sentinel_password: Option<String>,
    pub tls: Option<Trust>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Topology {
    #[default]
    Single,
    /// With the name that the sentinels know the primary by.
    Sentinel(String),
    Cluster,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AdminSettings {
    pub listen: SocketAddr,
    pub tls: Vec<KeyPair>,
    pub open_metrics: bool,
    pub session_lifetime: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FleetSettings {
    pub name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogSettings {
    pub level: tracing::Level,
    pub json: bool,
    pub access: bool,
}
