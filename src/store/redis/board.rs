//! Where the gateways of a fleet post their ledgers' entries for each other.
//!
//! A mark changes with every post, and is all that an idle gateway polls. Each post is kept for a while under the mark
//! before it, so a gateway that is a little behind reads only what is new. One of format 1 changes the mark and keeps no
//! post, which sends the others to read everything.

use redis::{Cmd, FromRedisValue, cmd};
use serde::{Deserialize, Serialize};

use super::keys;
use super::link::Link;
use crate::base::clock::{DAY, MINUTE};
use crate::store::Unavailable;

const POST: &str = include_str!("post.lua");
/// When the keys expire or are lost, every gateway posts its entries again.
const TTL: u64 = 30 * DAY;
const POST_TTL: u64 = MINUTE;

type Fields = Vec<(Vec<u8>, Vec<u8>)>;

/// Stands for one state of the board. It is empty if nothing is posted.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark(String);

impl Mark {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// Fields of the two hashes, with their values. An empty value deletes its field.
#[derive(Serialize, Deserialize)]
pub struct Post {
    /// The board's mark once this is posted.
    pub mark: Mark,
    pub entries: Vec<(String, String)>,
    /// In format 1.
    pub blocks: Vec<(String, String)>,
}

impl Post {
    pub fn new() -> Self {
        Self { mark: Mark(hex::encode(crate::base::random::<8>())), entries: Vec::new(), blocks: Vec::new() }
    }
}

pub enum Posting {
    /// Someone else posted first. Nothing has changed, so nothing is ever overwritten unseen.
    Overtaken,
    Added,
    /// The board was empty or had lost its entries.
    AddedToNothing,
}

pub struct Board<'a> {
    link: &'a Link,
    prefix: &'a str,
    /// Of all of its keys.
    slot: u16,
}

impl<'a> Board<'a> {
    const MARK: &'static str = "1:mark";
    const BLOCKS: &'static str = "1:blocks";
    const ENTRIES: &'static str = "2:ledger";

    /// `None` if Redis does not allow the commands that it needs.
    pub fn on(link: &'a Link) -> Option<Self> {
        let slot = keys::slot_of_tag(b"fleet");
        let is_allowed = link.router.table().lane(Some(slot))?.shard.forbidden().for_sharing.is_empty();
        is_allowed.then_some(Self { link, prefix: &link.router.redis.prefix, slot })
    }

    pub async fn mark(&self) -> Result<Mark, Unavailable> {
        self.query::<Option<String>>(cmd("GET").arg(self.key(Self::MARK)))
            .await
            .map(|mark| Mark(mark.unwrap_or_default()))
    }

    /// The post that followed `mark`, if it is still kept.
    pub async fn post_after(&self, mark: &Mark) -> Result<Option<Post>, Unavailable> {
        let kept: Option<Vec<u8>> = self.query(cmd("GET").arg(self.key_after(mark))).await?;
        Ok(kept.and_then(|json| serde_json::from_slice(&json).ok()))
    }

    /// Everything, as one post that leads to `mark`, which the caller has just read.
    pub async fn read_all(&self, mark: Mark) -> Result<Post, Unavailable> {
        Ok(Post { mark, entries: self.read_hash(Self::ENTRIES).await?, blocks: self.read_hash(Self::BLOCKS).await? })
    }

    /// Posts only if the mark is still `after`.
    pub async fn post(&self, after: &Mark, post: &Post) -> Result<Posting, Unavailable> {
        let keys = [self.key(Self::MARK), self.key(Self::ENTRIES), self.key(Self::BLOCKS), self.key_after(after)];
        let json = serde_json::to_string(post).map_err(|_| Unavailable)?;
        let mut script = cmd("EVAL");
        script.arg(POST).arg(keys.len()).arg(&keys).arg(&after.0).arg(json).arg(TTL).arg(POST_TTL);
        Ok(match self.query::<u8>(&script).await? {
            0 => Posting::Overtaken,
            1 => Posting::Added,
            _ => Posting::AddedToNothing,
        })
    }

    /// Extends the life of the entries, and says whether there are any.
    pub async fn renew(&self) -> Result<bool, Unavailable> {
        self.query(cmd("PEXPIRE").arg(self.key(Self::ENTRIES)).arg(TTL)).await
    }

    async fn read_hash(&self, name: &str) -> Result<Vec<(String, String)>, Unavailable> {
        let paged = if self.link.router.redis.is_fleet { self.read_pages(name).await.ok() } else { None };
        let fields = match paged {
            Some(fields) => fields,
            None => self.query(cmd("HGETALL").arg(self.key(name))).await?,
        };
        let text = |(field, value)| String::from_utf8(field).ok().zip(String::from_utf8(value).ok());
        Ok(fields.into_iter().filter_map(text).collect())
    }

    /// A fleet's entries are many, and reading them at once would hold up every request that Redis has to decide.
    async fn read_pages(&self, name: &str) -> Result<Fields, Unavailable> {
        let (mut cursor, mut fields) = ("0".to_owned(), Fields::new());
        loop {
            let page: Fields;
            (cursor, page) = self.query(cmd("HSCAN").arg(self.key(name)).arg(cursor).arg("COUNT").arg(1000)).await?;
            fields.extend(page);
            if cursor == "0" {
                return Ok(fields);
            }
        }
    }

    pub(super) fn key(&self, name: &str) -> String {
        format!("{}{{fleet}}:{name}", self.prefix)
    }

    fn key_after(&self, mark: &Mark) -> String {
        self.key(&format!("2:after:{}", mark.0))
    }

    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Unavailable> {
        self.link.command(self.slot, command).await.map_err(|_| Unavailable)
    }
}
