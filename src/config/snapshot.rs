//! One consistent view of every file, compiled for the request path.

use std::collections::HashSet;
use std::net::IpAddr;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use compact_str::CompactString;
use ipnet::IpNet;

use super::FileKind;
use super::records::{Provenance, Topic};
use super::routes::Routes;
use super::settings::{Boot, Settings};
use super::templates::Messages;
use crate::base::invalid::{Fault, Parsed, quoted, suggest};
use crate::identity::clients::{Clients, TierId};
use crate::identity::jwt::JwtRules;
use crate::identity::networks::NetworkMap;
use crate::limit::Rate;
use crate::policy::{Policies, Policy};
use crate::reading::fields;

pub struct Snapshot {
    /// Different for every load in this process.
    pub generation: u64,
    pub clients: Clients,
    compiled: Arc<Compiled>,
}

/// All of a snapshot but its clients. Snapshots that differ only by new keys share it.
pub struct Compiled {
    pub boot: Boot,
    pub settings: Settings,
    pub jwt: Option<JwtRules>,
    pub tiers: Tiers,
    pub allowlist: NetworkMap<ListEntry>,
    pub blocklist: NetworkMap<ListEntry>,
    pub policies: Policies,
    pub routes: Routes,
    pub preflight_policy: Policy,
    pub definitions: Vec<Definition>,
    pub messages: Messages,
    /// In the order of [`FileKind::ALL`]; empty without a configuration file.
    pub paths: Vec<PathBuf>,
    /// What a fleet's records have changed, apart from keys.
    pub recorded: HashSet<(Topic, String)>,
    /// In a fleet, of the policies, tiers, clients and lists that the files hold, however they are written.
    pub files_digest: u64,
    /// The same for messages and the contact address, which may differ without that being drift.
    pub wording_digest: u64,
}

impl Deref for Snapshot {
    type Target = Compiled;

    fn deref(&self) -> &Compiled {
        &self.compiled
    }
}

impl Snapshot {
    pub fn new(clients: Clients, compiled: Arc<Compiled>) -> Self {
        static GENERATION: AtomicU64 = AtomicU64::new(1);
        Self { generation: GENERATION.fetch_add(1, Relaxed), clients, compiled }
    }

    pub fn with_clients(&self, clients: Clients) -> Self {
        Self::new(clients, Arc::clone(&self.compiled))
    }

    /// For one that has just been loaded. Any other is left as it is.
    pub fn set_policies(&mut self, policies: Policies) {
        if let Some(compiled) = Arc::get_mut(&mut self.compiled) {
            compiled.policies = policies;
        }
    }

    pub fn source_of(&self, topic: Topic, name: &str) -> Provenance {
        Provenance::of(self.recorded.contains(&(topic, name.to_owned())))
    }

    /// Whether a request's fate can rest on a header of this name.
    pub fn judges_field(&self, name: &[u8]) -> bool {
        fields::is_always_judged(name)
            || self.settings.api_key_headers.iter().any(|header| fields::is_spelling_of(name, header))
            || fields::is_spelling_of(name, &self.settings.address.header)
            || self.policies.count_by_field(name)
    }

    pub fn path(&self, kind: FileKind) -> Option<&Path> {
        self.paths.get(kind as usize).map(PathBuf::as_path)
    }
}

#[derive(Clone, Debug, Default)]
pub struct ListEntry {
    pub description: String,
    pub added_date: String,
    pub expires: Option<u64>,
    pub line: usize,
}

impl NetworkMap<ListEntry> {
    /// The narrowest entry that holds `address` and has not expired.
    pub fn listing(&self, address: IpAddr, now: u64) -> Option<(IpNet, &ListEntry)> {
        self.narrowest(address, |entry| entry.expires.is_none_or(|expires| now < expires))
    }
}

/// A policy as its row spells it, for showing and editing. An API key is replaced by its id.
#[derive(Clone, Debug)]
pub struct Definition {
    pub id: CompactString,
    /// `None` for the `--limit` flag.
    pub file: Option<FileKind>,
    pub line: usize,
    pub fields: Box<[(&'static str, CompactString)]>,
}

#[derive(Clone, Debug)]
pub struct Tier {
    /// In lower case.
    pub name: String,
    pub rates: Vec<Rate>,
}

#[derive(Clone, Debug, Default)]
pub struct Tiers(pub Vec<Tier>);

impl Tiers {
    pub fn find(&self, name: &str) -> Parsed<TierId> {
        let lower = name.to_lowercase();
        self.0.iter().position(|tier| tier.name == lower).map(|index| index as TierId).ok_or_else(|| {
            let remedy = suggest(name, self.0.iter().map(|tier| tier.name.as_str()));
            Fault::UnknownTier.because(format!("there is no tier {}", quoted(name)), remedy)
        })
    }

    pub fn name(&self, id: Option<TierId>) -> Option<&str> {
        self.0.get(usize::from(id?)).map(|tier| tier.name.as_str())
    }
}
