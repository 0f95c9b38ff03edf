//! The arguments and answers of `slide.lua`, which costs Redis less for the commonest work.

use std::sync::LazyLock;

use bytes::{Buf, BufMut};
use redis::Cmd;
use smallvec::SmallVec;

use super::work::{Op, Preamble, Script, Step, Work};
use crate::base::Map;
use crate::base::clock::DAY;
use crate::limit::{Algorithm, Counter, CounterKey, Entry, Rule, Standing, Window};
use crate::store::{Answer, Answers, Claim, Source};

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("slide.lua")));

pub fn can_do(work: &Work) -> bool {
    let is_common = |Step { claim, .. }: &Step| {
        let is_sliding = claim.rule.algorithm == Algorithm::SlidingWindow && claim.rule.window != Window::Month;
        is_sliding && claim.enforces() && claim.cost > 0
    };
    work.op == Op::Take && work.steps.iter().all(is_common)
}

/// The counters of some works, each once.
pub struct Tally<'a> {
    works: &'a [Work],
    /// With the units that all the works want of it.
    counters: SmallVec<[(CounterKey, Rule, u64); 4]>,
    /// For each step, its counter's position.
    positions: SmallVec<[usize; 8]>,
}

impl<'a> Tally<'a> {
    /// `None` if one counter is under two limits, as it can be during a reload.
    pub fn of(works: &'a [Work]) -> Option<Self> {
        let (mut tally, mut known) =
            (Self { works, counters: SmallVec::new(), positions: SmallVec::new() }, Map::default());
        for Step { claim, .. } in works.iter().flat_map(|work| &work.steps) {
            let position = *known.entry(claim.key).or_insert(tally.counters.len());
            match tally.counters.get_mut(position) {
                Some((_, rule, _)) if *rule != claim.rule => return None,
                Some((_, _, units)) => *units += claim.cost,
                None => tally.counters.push((claim.key, claim.rule, claim.cost)),
            }
            tally.positions.push(position);
        }
        Some(tally)
    }

    pub fn command(&self, preamble: Preamble<'_>) -> Cmd {
        // Keys expire by the server's clock, whatever time is dictated.
        let slack = if preamble.time.is_some() { DAY } else { 2 };
        SCRIPT.command(preamble, self.counters.iter().map(|(key, ..)| key), |packed| {
            for (_, rule, units) in &self.counters {
                [rule.window.millis(), rule.limit, *units].iter().for_each(|number| packed.put_f64_le(*number as f64));
                packed.put_slice(itoa::Buffer::new().format(rule.window.millis() + slack).as_bytes());
                packed.put_u8(0);
            }
            let mut positions = self.positions.iter();
            for work in self.works {
                packed.put_u16_le(work.steps.len() as u16);
                for (step, position) in work.steps.iter().zip(&mut positions) {
                    packed.put_u16_le(*position as u16 + 1);
                    packed.put_f64_le(step.claim.cost as f64);
                }
            }
        })
    }

    /// Goes through the works in the script's order, on copies of the counters that it found.
    pub fn answers(&self, now: u64, packed: &[u8]) -> Option<Vec<Answers>> {
        let (mut counters, mut later) = (self.found(now, packed)?, &self.positions[..]);
        let mut answer = |work: &Work| {
            let claims = || work.steps.iter().map(|step| &step.claim);
            let positions = later.split_off(..work.steps.len())?;
            let assess = |(claim, position): (&Claim, &usize)| Answer {
                standing: counters[*position].assess(&claim.rule, now, claim.cost),
                source: Some(Source::Redis),
                charged_at: None,
            };
            let mut answers: Answers = claims().zip(positions).map(assess).collect();
            if answers.iter().all(|answer| answer.standing.fits) {
                for ((claim, position), answer) in claims().zip(positions).zip(&mut answers) {
                    answer.charged_at = Some(counters[*position].charge(&claim.rule, now, claim.cost));
                    let Standing { used, reset, .. } = counters[*position].assess(&claim.rule, now, 0);
                    answer.standing = Standing { used, reset, ..answer.standing };
                }
            }
            Some(answers)
        };
        self.works.iter().map(&mut answer).collect()
    }

    /// A counter with room for all is as good as one entry. Of the others, a refusal's wait needs every entry.
    fn found(&self, now: u64, packed: &[u8]) -> Option<SmallVec<[Counter; 4]>> {
        let (summaries, mut logs) = packed.split_at_checked(16 * self.counters.len())?;
        let copy = |((_, rule, units), mut summary): (&(CounterKey, Rule, u64), &[u8])| {
            let (used, oldest) = (summary.get_f64_le(), summary.get_f64_le());
            let live = |at: f64, units| Entry {
                at: (at as u64).clamp((now + 1).saturating_sub(rule.window.millis()), now),
                units,
            };
            if used + *units as f64 <= rule.limit as f64 {
                return Some(Counter::from_entries((used > 0.0).then(|| live(oldest, used)).into_iter()));
            }
            let length = logs.try_get_u16_le().ok()?;
            let entries = logs.split_off(..usize::from(length))?.chunks_exact(16);
            Some(Counter::with_total(used, entries.map(|mut entry| live(entry.get_f64_le(), entry.get_f64_le()))))
        };
        self.counters.iter().zip(summaries.chunks(16)).map(copy).collect()
    }
}
