//! Blocks, bans and revocations, as they are decided while the gateway runs.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::clients::Fingerprint;
use super::networks::{self, NetworkMap};
use super::subject;
use crate::base::Map;
use crate::base::invalid::{Fault, Parsed};

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    utoipa::ToSchema,
    strum::EnumString,
    strum::IntoStaticStr,
)]
#[strum(serialize_all = "snake_case", ascii_case_insensitive)]
#[serde(rename_all = "snake_case")]
pub enum BlockKind {
    Ip,
    Cidr,
    ApiKey,
    Client,
    /// A key that some gateway of the fleet has revoked or suspended. It gets 401, as if it were not in the file.
    RevokedKey,
}

impl BlockKind {
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// The one spelling under which a source is stored, and the kind that fits it. A key becomes its fingerprint.
    pub fn canonical(self, source: &str) -> Parsed<(Self, String)> {
        let source = source.trim();
        match self {
            _ if source.is_empty() || source.len() > 1024 => {
                Err(Fault::RangeError.because("the source is empty or too long", "give 1 to 1024 bytes"))
            }
            Self::Ip | Self::Cidr => {
                let source = networks::format(networks::parse(source)?);
                Ok((if source.contains('/') { Self::Cidr } else { Self::Ip }, source))
            }
            Self::ApiKey | Self::RevokedKey => Ok((self, Fingerprint::of_key_or_id(source).to_string())),
            Self::Client => Ok((self, source.to_owned())),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Block {
    pub kind: BlockKind,
    pub source: String,
    pub reason: String,
    pub added_at: u64,
    pub expires: Option<u64>,
    pub added_by: String,
}

impl Block {
    /// Whom a ban is added by. No user can have this name or the next.
    pub const BAN_RULE: &str = "(ban rule)";
    /// Whom a key's suspension is added by.
    pub const SUSPENSION: &str = "(suspension)";

    pub fn on_revoked_key(id: Fingerprint, by: &str, reason: &str, now: u64) -> Self {
        let (source, reason, added_by) = (id.to_string(), reason.to_owned(), by.to_owned());
        Self { kind: BlockKind::RevokedKey, source, reason, added_at: now, expires: None, added_by }
    }

    pub fn is_ban(&self) -> bool {
        self.added_by == Self::BAN_RULE
    }

    /// A withdrawn key that is not suspended: only an admin's restoration ends it.
    pub fn is_revocation(&self) -> bool {
        self.kind == BlockKind::RevokedKey && self.expires.is_none() && self.added_by != Self::SUSPENSION
    }

    pub fn is_active(&self, now: u64) -> bool {
        self.expires.is_none_or(|expires| now < expires)
    }
}

/// Blocks arranged for looking up on every request.
#[derive(Debug, Default)]
pub struct BlockSet {
    networks: NetworkMap<Block>,
    bans: NetworkMap<Block>,
    keys: Map<Fingerprint, Block>,
    /// Revocations and suspensions. A key that has both is here as revoked.
    withdrawn_keys: Map<Fingerprint, Block>,
    clients: Map<u64, Block>,
}

impl BlockSet {
    pub fn on_address(&self, address: IpAddr, now: u64) -> Option<&Block> {
        self.networks.narrowest(address, |block| block.is_active(now)).map(|(_, block)| block)
    }

    pub fn ban_on(&self, address: IpAddr, now: u64) -> Option<&Block> {
        self.bans.narrowest(address, |ban| ban.is_active(now)).map(|(_, ban)| ban)
    }

    pub fn on_key(&self, key: Fingerprint, now: u64) -> Option<&Block> {
        self.keys.get(&key).filter(|block| block.is_active(now))
    }

    /// The key's revocation or suspension.
    pub fn withdrawal(&self, key: Fingerprint, now: u64) -> Option<&Block> {
        self.withdrawn_keys.get(&key).filter(|block| block.is_active(now))
    }

    pub fn is_revoked(&self, key: Fingerprint) -> bool {
        self.withdrawn_keys.get(&key).is_some_and(Block::is_revocation)
    }

    pub fn revoked_keys(&self) -> impl Iterator<Item = Fingerprint> {
        self.withdrawn_keys.iter().filter(|(_, block)| block.is_revocation()).map(|(key, _)| *key)
    }

    pub fn on_client(&self, subject: u64, now: u64) -> Option<&Block> {
        self.clients.get(&subject).filter(|block| block.is_active(now))
    }
}

impl FromIterator<Block> for BlockSet {
    fn from_iter<I: IntoIterator<Item = Block>>(blocks: I) -> Self {
        let mut set = Self::default();
        for block in blocks {
            match block.kind {
                BlockKind::Ip | BlockKind::Cidr => {
                    if let Ok(network) = networks::parse(&block.source) {
                        let networks = if block.is_ban() { &mut set.bans } else { &mut set.networks };
                        networks.entry(network, || block);
                    }
                }
                BlockKind::ApiKey => {
                    set.keys.insert(Fingerprint::of_key_or_id(&block.source), block);
                }
                BlockKind::RevokedKey => {
                    let key = Fingerprint::of_key_or_id(&block.source);
                    if !set.is_revoked(key) {
                        set.withdrawn_keys.insert(key, block);
                    }
                }
                BlockKind::Client => {
                    set.clients.insert(subject::of_client(&block.source), block);
                }
            }
        }
        set
    }
}
