//! Finds out whether a server can count, and which extras it allows, by trying each command.

use std::ops::RangeInclusive;

use redis::{RedisError, Value};
use smallvec::smallvec;

use super::connection::Connection;
use super::health::Trouble;
use super::slide::Tally;
use super::work::{Op, Preamble, Step, Work};
use super::{decide, keys};
use crate::limit::{Algorithm, Rate, Rule, Window};
use crate::store::Claim;

/// The hash of the script `return 1`.
const TRIVIAL_SCRIPT: &str = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    Counting,
    Resets,
    Sharing,
}

/// The commands that a server forbids, where counting does not need them.
#[derive(Clone, Default)]
pub struct Forbidden {
    pub for_resets: Vec<&'static str>,
    pub for_sharing: Vec<&'static str>,
}

impl Forbidden {
    pub fn sentences(&self) -> Vec<String> {
        let extras = [
            (&self.for_resets, "counters cannot be reset"),
            (&self.for_sharing, "blocks and revocations are not shared with other gateways"),
        ];
        let lacking = extras.into_iter().filter(|(commands, _)| !commands.is_empty());
        lacking.map(|(commands, loss)| format!("Redis does not allow {}, so {loss}", commands.join(", "))).collect()
    }
}

/// It takes one round trip, caches the scripts, and leaves no key behind. `slots` are some that the server should hold.
pub async fn run(connection: &Connection, prefix: &str, slots: &RangeInclusive<u16>) -> Result<Forbidden, Trouble> {
    let (counter, mut name) = (keys::unused_in(slots), Vec::new());
    keys::write(&mut name, prefix, &counter);
    let key = &*String::from_utf8_lossy(&name);
    // Each is tried by itself, since an error inside a script does not say which was forbidden.
    let uses: [(Need, &str, &[&str]); 12] = [
        (Need::Counting, "TIME", &[]),
        (Need::Counting, "EVAL", &["return 1", "1", key]),
        (Need::Counting, "EVALSHA", &[TRIVIAL_SCRIPT, "1", key]),
        (Need::Counting, "SET", &[key, "1", "PX", "1000"]),
        (Need::Counting, "MGET", &[key]),
        (Need::Sharing, "GET", &[key]),
        (Need::Counting, "DEL", &[key]),
        (Need::Sharing, "HSET", &[key, "field", "1"]),
        (Need::Sharing, "PEXPIRE", &[key, "1000"]),
        (Need::Sharing, "HGETALL", &[key]),
        (Need::Sharing, "HDEL", &[key, "field"]),
        (Need::Resets, "SCAN", &["0", "COUNT", "1"]),
    ];
    let mut commands = redis::pipe();
    for (_, name, arguments) in uses {
        commands.cmd(name).arg(arguments);
    }
    let rule = Rule::new(Algorithm::SlidingWindow, Rate { limit: 1, window: Window::Millis(1000) }, None);
    let works = [Work { op: Op::Peek, steps: smallvec![Step::asking(&Claim::new(counter, rule, 0))], slot: None }];
    let preamble = Preamble { prefix, time: None, deadline: None, with_source: true };
    commands.cmd("DEL").arg(key).add_command(decide::command(preamble, &works));
    Tally::of(&works).into_iter().for_each(|tally| _ = commands.add_command(tally.command(preamble)));

    let replies: Vec<_> = connection.query_each(&commands).await.map_err(|error| Trouble::from(&error))?.collect();
    if let Some(Ok(Value::BulkString(reply))) = replies.last() {
        reply.first_chunk().into_iter().for_each(|time| connection.note_time(f64::from_le_bytes(*time) as u64));
    }
    let troubles: Vec<Option<Trouble>> = replies.iter().map(|reply| trouble_in(reply.as_ref().err()?)).collect();
    let (of_uses, of_scripts) = troubles.split_at(uses.len().min(troubles.len()));
    let needed_for = |need| uses.iter().zip(of_uses).filter(move |((own, ..), _)| *own == need);
    let forbidden = |need| -> Vec<&str> {
        let refused = needed_for(need).filter(|(_, trouble)| trouble.as_ref().is_some_and(Trouble::is_forbidden));
        refused.map(|((_, name, _), _)| *name).collect()
    };
    // A proxy may have no TIME of its own, and yet run scripts that use it.
    let counting = needed_for(Need::Counting).filter(|((_, name, _), _)| *name != "TIME").map(|(_, trouble)| trouble);
    match (counting.chain(of_scripts).flatten().next(), forbidden(Need::Counting).join(", ")) {
        (None, _) => Ok(Forbidden { for_resets: forbidden(Need::Resets), for_sharing: forbidden(Need::Sharing) }),
        (Some(trouble), names) if names.is_empty() => Err(trouble.clone()),
        (Some(_), names) => Err(Trouble::new(
            "forbidden",
            format_args!("the Redis user lacks permission for {names} on keys that start with {prefix}"),
        )),
    }
}

/// An error about the one slot that was tried says nothing against the server.
fn trouble_in(error: &RedisError) -> Option<Trouble> {
    let is_unserved = error.detail().is_some_and(|detail| detail.contains("slot not served"));
    let is_elsewhere = matches!(error.code(), Some("MOVED" | "ASK" | "TRYAGAIN"));
    (!is_unserved && !is_elsewhere).then(|| error.into())
}
