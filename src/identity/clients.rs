//! Named clients, found by API key or by address range.

use std::fmt;
use std::sync::{Arc, OnceLock};

use compact_str::CompactString;
use sha2::{Digest, Sha256};

use super::networks::NetworkMap;
use super::subject;
use crate::base::Map;

const MAX_KEY_BYTES: usize = 512;
const MAX_ADDED_KEYS: usize = 1024;

/// A tier's place in the configured list.
pub type TierId = u16;

#[derive(Clone, Debug)]
pub struct Client {
    pub name: CompactString,
    pub subject: u64,
    pub tier: Option<TierId>,
    /// From the columns of its row that the gateway has no other use for, by [`column_name`].
    pub numbers: Box<[(CompactString, u64)]>,
}

impl Client {
    pub fn new(name: &str, tier: Option<TierId>) -> Self {
        Self { name: name.into(), subject: subject::of_client(name), tier, numbers: Box::default() }
    }

    pub fn number(&self, column: &str) -> Option<u64> {
        self.numbers.iter().find(|(name, _)| name == column).map(|(_, number)| *number)
    }
}

/// A heading without its case and spacing: `API Key`, `apiKey` and `api_key` are one.
pub fn column_name(heading: &str) -> String {
    heading.chars().filter(|c| c.is_alphanumeric()).collect::<String>().to_lowercase()
}

/// Stands for a secret wherever the secret itself need not be kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint([u8; 16]);

impl Fingerprint {
    pub fn of(secret: impl AsRef<[u8]>) -> Self {
        let hash = Sha256::digest(secret);
        Self(std::array::from_fn(|index| hash[index]))
    }

    /// Takes a key, or the id that `Display` gave it.
    pub fn of_key_or_id(text: &str) -> Self {
        let id = text.strip_prefix("sha256:").and_then(|digits| hex::FromHex::from_hex(digits).ok());
        id.map_or_else(|| Self::of(text), Self)
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "sha256:{}", hex::encode(self.0))
    }
}

pub fn is_well_formed_key(key: &[u8]) -> bool {
    (1..=MAX_KEY_BYTES).contains(&key.len()) && key.iter().all(u8::is_ascii_graphic)
}

#[derive(Clone, Debug)]
pub struct ApiKey {
    pub client: Client,
    /// `u64::MAX` for never.
    pub expires: u64,
    pub active: bool,
    /// Where it stands in the clients file.
    pub line: u32,
    /// Whether a fleet's record has made or changed it. Then `line` only orders it.
    pub is_recorded: bool,
}

/// API keys by their fingerprints. A few more can be added at a cost that does not grow with their number.
#[derive(Clone, Debug, Default)]
pub struct Keys {
    loaded: Arc<Map<Fingerprint, ApiKey>>,
    added: Map<Fingerprint, ApiKey>,
}

impl Keys {
    pub fn get(&self, id: &Fingerprint) -> Option<&ApiKey> {
        self.loaded.get(id).or_else(|| self.added.get(id))
    }

    pub fn contains_key(&self, id: &Fingerprint) -> bool {
        self.get(id).is_some()
    }

    pub fn len(&self) -> usize {
        self.loaded.len() + self.added.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Fingerprint, &ApiKey)> {
        self.loaded.iter().chain(&self.added)
    }

    pub fn values(&self) -> impl Iterator<Item = &ApiKey> {
        self.iter().map(|(_, key)| key)
    }
}

#[derive(Debug, Default)]
pub struct Clients {
    pub keys: Keys,
    pub ranges: Arc<NetworkMap<Client>>,
    /// By the client's subject, so a client that signs must do so however it was identified.
    pub signing_secrets: Arc<Map<u64, Vec<SigningSecret>>>,
    by_subject: OnceLock<Map<u64, Client>>,
}

pub struct SigningSecret {
    pub bytes: Vec<u8>,
    /// The key on its row. The secret stops working when that expires or is revoked.
    pub key: Fingerprint,
    pub expires: u64,
}

impl fmt::Debug for SigningSecret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("SigningSecret")
    }
}

impl Clients {
    pub fn new(
        keys: Map<Fingerprint, ApiKey>,
        ranges: NetworkMap<Client>,
        signing_secrets: Map<u64, Vec<SigningSecret>>,
    ) -> Self {
        let keys = Keys { loaded: Arc::new(keys), added: Map::default() };
        Self { keys, ranges: Arc::new(ranges), signing_secrets: Arc::new(signing_secrets), by_subject: OnceLock::new() }
    }

    /// A copy that also has the keys of `new`. `None` if they bear on anything else, or if it is time to load afresh.
    pub fn with_keys_of(&self, new: &Self) -> Option<Self> {
        let lends_tier = |key: &ApiKey| {
            self.ranges.entries().iter().any(|(_, owner)| owner.tier.is_none() && owner.subject == key.client.subject)
        };
        let is_simple = !self.keys.is_empty()
            && new.signing_secrets.is_empty()
            && self.keys.added.len() + new.keys.len() <= MAX_ADDED_KEYS
            && !new.keys.iter().any(|(id, key)| self.keys.contains_key(id) || lends_tier(key));
        let mut keys = is_simple.then(|| self.keys.clone())?;
        for (id, key) in new.keys.iter() {
            keys.added.insert(*id, ApiKey { line: keys.len() as u32 + 1, ..key.clone() });
        }
        let (ranges, signing_secrets) = (Arc::clone(&self.ranges), Arc::clone(&self.signing_secrets));
        Some(Self { keys, ranges, signing_secrets, by_subject: OnceLock::new() })
    }

    pub fn usable_key(&self, fingerprint: &Fingerprint, now: u64) -> Option<&Client> {
        self.keys.get(fingerprint).filter(|key| key.active && now < key.expires).map(|key| &key.client)
    }

    pub fn all(&self) -> impl Iterator<Item = &Client> {
        self.keys.values().map(|key| &key.client).chain(self.ranges.entries().iter().map(|(_, client)| client))
    }

    pub fn keys_in_file_order(&self) -> Vec<(&Fingerprint, &ApiKey)> {
        let mut keys: Vec<_> = self.keys.iter().collect();
        keys.sort_unstable_by_key(|(_, key)| (key.is_recorded, key.line));
        keys
    }

    /// For operators' questions. The first one builds an index, in which a client's first active row speaks for it.
    pub fn with_subject(&self, subject: u64) -> Option<&Client> {
        let index = self.by_subject.get_or_init(|| {
            let mut keys: Vec<&ApiKey> = self.keys.values().collect();
            keys.sort_unstable_by_key(|key| (!key.active, key.is_recorded, key.line));
            let clients =
                keys.into_iter().map(|key| &key.client).chain(self.ranges.entries().iter().map(|(_, client)| client));
            clients.rev().map(|client| (client.subject, client.clone())).collect()
        });
        index.get(&subject)
    }
}
