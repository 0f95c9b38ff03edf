//! What is asked of the scripts, and what they are told besides.

use bytes::BufMut;
use redis::Cmd;
use smallvec::SmallVec;

use super::keys;
use crate::limit::CounterKey;
use crate::store::{Amendment, Change, Claim};

/// The numbers are shared with `decide.lua`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Take = 1,
    Peek = 2,
    Adjust = 3,
    Clear = 4,
}

/// A claim as the scripts take it. `refund` and `at` are an adjustment's.
#[derive(Clone, Copy)]
pub struct Step {
    pub claim: Claim,
    pub refund: u64,
    pub at: u64,
}

impl Step {
    pub fn asking(claim: &Claim) -> Self {
        Self { claim: *claim, refund: 0, at: 0 }
    }

    pub fn amending(Amendment { receipt, change }: &Amendment) -> (Op, Self) {
        let (op, refund, cost) = match *change {
            Change::Adjust { refund, cost } => (Op::Adjust, refund, cost),
            Change::Clear => (Op::Clear, 0, 0),
        };
        (op, Self { claim: Claim { cost, ..receipt.claim }, refund, at: receipt.at })
    }
}

/// Steps that are decided together.
pub struct Work {
    pub op: Op,
    pub steps: SmallVec<[Step; 4]>,
    /// Of all of its keys. `None` where the server has no slots.
    pub slot: Option<u16>,
}

/// What every script call starts with.
#[derive(Clone, Copy)]
pub struct Preamble<'a> {
    pub prefix: &'a str,
    /// `None` for the server's own.
    pub time: Option<u64>,
    /// By the server's clock. After it the script does nothing.
    pub deadline: Option<u64>,
    /// Sends the script itself, which also leaves it cached.
    pub with_source: bool,
}

pub struct Script {
    source: &'static str,
    hash: String,
}

impl Script {
    pub fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().to_owned() }
    }

    /// `pack` adds the script's own part of its one argument.
    pub fn command<'k>(
        &self,
        preamble: Preamble<'_>,
        counters: impl Iterator<Item = &'k CounterKey> + Clone,
        pack: impl FnOnce(&mut Vec<u8>),
    ) -> Cmd {
        let count = counters.clone().count();
        let mut command = Cmd::with_capacity(count + 4, count * 128 + 96);
        let [name, script] = if preamble.with_source { ["EVAL", self.source] } else { ["EVALSHA", &self.hash] };
        command.arg(name).arg(script).arg(count);
        let mut buffer = Vec::with_capacity(count * 56 + 80);
        for key in counters {
            keys::write(&mut buffer, preamble.prefix, key);
            command.arg(&buffer[..]);
        }
        buffer.clear();
        buffer.put_f64_le(preamble.time.unwrap_or(0) as f64);
        buffer.put_f64_le(preamble.deadline.unwrap_or(u64::MAX) as f64);
        pack(&mut buffer);
        command.arg(&buffer[..]);
        command
    }
}
