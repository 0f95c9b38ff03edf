//! Where the gateways of a fleet leave their figures for each other. Everything here expires, and nothing is merged.

use redis::cmd;

use super::board::Board;
use crate::store::{Counters, Unavailable};

const PIN: &str =
    "local new = redis.call('HSET', KEYS[1], ARGV[1], ARGV[2]) redis.call('PEXPIRE', KEYS[1], ARGV[3]) return new";

pub struct Pinboard<'a>(Board<'a>);

impl<'a> Pinboard<'a> {
    pub fn of(counters: &'a Counters) -> Result<Self, Unavailable> {
        counters.link.as_ref().and_then(Board::on).map(Self).ok_or(Unavailable)
    }

    /// Sets a field of a sheet, which then lasts for `life`. Says whether the field is new.
    pub async fn pin(&self, sheet: &str, field: &str, text: &str, life: u64) -> Result<bool, Unavailable> {
        self.0.query(cmd("EVAL").arg(PIN).arg(1).arg(self.key(sheet)).arg(field).arg(text).arg(life.max(1))).await
    }

    pub async fn read(&self, sheet: &str) -> Result<Vec<(String, String)>, Unavailable> {
        self.0.query(cmd("HGETALL").arg(self.key(sheet))).await
    }

    pub async fn unpin(&self, sheet: &str, field: &str) -> Result<(), Unavailable> {
        self.0.query(cmd("HDEL").arg(self.key(sheet)).arg(field)).await
    }

    pub async fn remove(&self, sheet: &str) -> Result<(), Unavailable> {
        self.0.query(cmd("DEL").arg(self.key(sheet))).await
    }

    /// True for the first to ask in each `span`.
    pub async fn claim(&self, name: &str, span: u64) -> Result<bool, Unavailable> {
        let set: Option<String> =
            self.0.query(cmd("SET").arg(self.key(name)).arg(1).arg("NX").arg("PX").arg(span)).await?;
        Ok(set.is_some())
    }

    /// By Redis's clock, which is the one that all gateways agree on.
    pub async fn time(&self) -> Result<u64, Unavailable> {
        let script = cmd("EVAL").arg("return redis.call('TIME')").arg(1).arg(self.key("")).clone();
        self.0.query(&script).await.map(|(seconds, micros): (u64, u64)| seconds * 1000 + micros / 1000)
    }

    fn key(&self, name: &str) -> String {
        self.0.key(&format!("2:{name}"))
    }
}
