//! The arguments and answers of `decide.lua`, which can do any work.

use std::sync::LazyLock;

use bytes::{Buf, BufMut};
use redis::Cmd;

use super::work::{Preamble, Script, Step, Work};
use crate::limit::Standing;
use crate::store::{Answer, Answers, Source};

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("decide.lua")));

pub fn command(preamble: Preamble<'_>, works: &[Work]) -> Cmd {
    let counters = works.iter().flat_map(|work| &work.steps).map(|step| &step.claim.key);
    SCRIPT.command(preamble, counters, |packed| {
        for Work { op, steps, .. } in works {
            packed.put_u8(*op as u8);
            packed.put_u16_le(steps.len() as u16);
            for Step { claim, refund, at } in steps {
                let rule = claim.rule;
                packed.put_u8(rule.algorithm as u8);
                packed.put_u16_le(claim.group);
                for number in [rule.limit, rule.window.code(), rule.capacity, claim.cost, *refund, *at] {
                    packed.put_f64_le(number as f64);
                }
            }
        }
    })
}

/// `packed` is what follows the time and the number of corrupt records. `None` if it is too short.
pub fn answers(works: &[Work], mut packed: &[u8]) -> Option<Vec<Answers>> {
    let mut next = || {
        let (fits, mut numbers) = (packed.try_get_u8().ok()? == 1, packed.split_off(..32)?);
        let [used, reset, wait, charged_at] = std::array::from_fn(|_| numbers.get_f64_le());
        Some(Answer {
            standing: Standing { fits, used: used as u64, reset: reset as u64, wait: wait as u64 },
            source: Some(Source::Redis),
            charged_at: (charged_at >= 0.0).then_some(charged_at as u64),
        })
    };
    works.iter().map(|work| work.steps.iter().map(|_| next()).collect()).collect()
}
