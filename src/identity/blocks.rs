//! Blocks that operators and the ban rule place while the gateway runs.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::clients::Fingerprint;
use super::networks::{self, NetworkMap};
use super::subject;
use crate::base::Map;
use crate::base::invalid::{Fault, Parsed};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum BlockKind {
    Ip,
    Cidr,
    ApiKey,
    Client,
    /// A key that some gateway of the fleet has revoked. It gets 401, as if it were not in the file.
    RevokedKey,
}

impl BlockKind {
    pub const NAMES: [(&str, Self); 5] = [
        ("ip", Self::Ip),
        ("cidr", Self::Cidr),
        ("api_key", Self::ApiKey),
        ("client", Self::Client),
        ("revoked_key", Self::RevokedKey),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Block {
    pub kind: BlockKind,
    pub source: String,
    pub reason: String,
    pub added_at: u64,
    pub expires: Option<u64>,
    pub added_by: String,
}

impl Block {
    pub fn is_active(&self, now: u64) -> bool {
        self.expires.is_none_or(|expires| now < expires)
    }
}

/// Blocks arranged for looking up on every request.
#[derive(Debug, Default)]
pub struct BlockSet {
    networks: NetworkMap<Block>,
    keys: Map<(BlockKind, Fingerprint), Block>,
    clients: Map<u64, Block>,
}

impl BlockSet {
    pub fn on_address(&self, address: IpAddr, now: u64) -> Option<&Block> {
        self.networks.narrowest(address, |block| block.is_active(now)).map(|(_, block)| block)
    }

    pub fn on_key(&self, kind: BlockKind, key: Fingerprint, now: u64) -> Option<&Block> {
        self.keys.get(&(kind, key)).filter(|block| block.is_active(now))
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
                        set.networks.entry(network, || block);
                    }
                }
                BlockKind::ApiKey | BlockKind::RevokedKey => {
                    set.keys.insert((block.kind, Fingerprint::of_key_or_id(&block.source)), block);
                }
                BlockKind::Client => {
                    set.clients.insert(subject::of_client(&block.source), block);
                }
            }
        }
        set
    }
}
