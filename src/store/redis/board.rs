//! Where the gateways of a fleet post their blocks for each other: a hash of JSON records, in format 1,
//! and a mark that changes with every post, which is all that they need to poll.

use redis::{Cmd, FromRedisValue, cmd};

use super::Link;
use crate::base::clock::DAY;
use crate::identity::blocks::Block;
use crate::identity::clients::Fingerprint;
use crate::store::Unavailable;

/// When the keys expire or are lost, every gateway posts its blocks again.
const TTL: u64 = 30 * DAY;

pub struct Board<'a> {
    link: &'a Link,
    blocks: String,
    mark: String,
}

impl<'a> Board<'a> {
    pub fn new(link: &'a Link, prefix: &str) -> Self {
        Self { link, blocks: format!("{prefix}{{fleet}}:1:blocks"), mark: format!("{prefix}{{fleet}}:1:mark") }
    }

    /// Empty if nothing is posted.
    pub async fn mark(&self) -> Result<String, Unavailable> {
        self.query::<Option<String>>(cmd("GET").arg(&self.mark)).await.map(Option::unwrap_or_default)
    }

    /// A record that cannot be read is passed over, and so replaced by whoever has the block.
    pub async fn read(&self) -> Result<Vec<Block>, Unavailable> {
        let records: Vec<(Vec<u8>, Vec<u8>)> = self.query(cmd("HGETALL").arg(&self.blocks)).await?;
        Ok(records.iter().filter_map(|(_, record)| serde_json::from_slice(record).ok()).collect())
    }

    pub async fn write(&self, news: &[Block], stale: &[Block]) -> Result<(), Unavailable> {
        let field = |block: &Block| Fingerprint::of(format!("{}:{}", block.kind.name(), block.source)).to_string();
        if !stale.is_empty() {
            self.query::<()>(cmd("HDEL").arg(&self.blocks).arg(stale.iter().map(field).collect::<Vec<_>>())).await?;
        }
        if !news.is_empty() {
            let records: Vec<_> =
                news.iter().map(|block| (field(block), serde_json::json!(block).to_string())).collect();
            self.query::<()>(cmd("HSET").arg(&self.blocks).arg(records)).await?;
            self.query::<()>(cmd("PEXPIRE").arg(&self.blocks).arg(TTL)).await?;
            self.query::<()>(
                cmd("SET").arg(&self.mark).arg(hex::encode(crate::base::random::<8>())).arg("PX").arg(TTL),
            )
            .await?;
        }
        Ok(())
    }

    async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Unavailable> {
        self.link.command(async |redis| redis.query(command).await).await
    }
}
