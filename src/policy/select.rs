//! Picks each layer's winner under every reading of a request, and works out whose counters it uses.

use http::Method;
use smallvec::SmallVec;

use super::{Choice, Condition, Facts, Mode, OnMissing, Part, Policies, Policy, Reading};
use crate::reading::{Certainty, Found, Readings, path};

/// Stands in for a `per` value that the request lacks.
const MISSING: u64 = 1;
/// The most counters that one policy may have for the readings of one request's values.
const MAX_COMBINATIONS: usize = 16;

pub type Choices<'p> = SmallVec<[Choice<'p>; 2]>;
type Values = SmallVec<[u64; 8]>;

/// Why selection stopped.
#[derive(Clone, Copy, Debug)]
pub enum Obstacle<'p> {
    /// Read the body and ask again.
    NeedsBody(&'p Policy),
    Missing(&'p Part),
    Repeated(&'p Part),
}

/// How a policy that matched fared.
#[derive(Clone, Copy, Debug)]
pub enum Placing<'p> {
    Won,
    LostTo(&'p Policy),
    SkippedFor(&'p Part),
    Unmet(&'p Condition),
    /// It applies, and so does the policy that would win without it.
    Unjudged(&'p Condition),
}

/// What the request holds for each part that is the same under every reading, so that it is looked for once.
type Memory<'p> = Vec<(&'p Part, Found)>;

/// One request's way through the policies.
struct Selection<'p, 'f, R> {
    facts: &'f Facts<'f>,
    memory: Memory<'p>,
    /// The same for conditions, with the texts.
    texts: Memory<'p>,
    choices: Choices<'p>,
    report: R,
}

impl Policies {
    /// The winners under every reading. `report` hears how each matching policy fared.
    pub fn select<'p>(
        &'p self,
        facts: &Facts<'_>,
        readings: &Readings<'_>,
        report: impl FnMut(&'p Policy, Placing<'p>),
    ) -> Result<Choices<'p>, Obstacle<'p>> {
        let mut selection = Selection { facts, memory: Vec::new(), texts: Vec::new(), choices: Choices::new(), report };
        for method in std::iter::once(&facts.head.method).chain(&readings.overrides) {
            for path in &readings.paths {
                selection.add_winners(self, Reading { path, method, is_preflight: readings.is_preflight })?;
            }
        }
        let reading_count = readings.paths.len() * (1 + readings.overrides.len());
        for choice in &mut selection.choices {
            if choice.readings < reading_count {
                choice.certainty = Certainty::Doubtful;
            } else if !choice.policy.terms.reset_on.is_empty()
                && (reading_count > 1 || !may_reset(choice.policy, facts))
            {
                choice.certainty = choice.certainty.max(Certainty::Respelled);
            }
        }
        Ok(selection.choices)
    }
}

/// Whether a backend's yes to this request can be taken for a yes to what the policy guards.
fn may_reset(policy: &Policy, facts: &Facts<'_>) -> bool {
    let (method, raw) = (&facts.head.method, facts.head.path());
    let does_nothing = match *method {
        Method::OPTIONS | Method::TRACE => true,
        Method::GET | Method::HEAD => policy.reads_body(),
        _ => method.as_str().contains(|letter: char| letter.is_ascii_lowercase()),
    };
    let is_named =
        policy.matcher.methods.iter().any(|own| own == method.as_str() || (own == "GET" && method == "HEAD"));
    (is_named || !does_nothing)
        && path::is_plain(raw)
        && policy.matcher.endpoint.as_ref().is_none_or(|pattern| pattern.has_case_of(raw))
}

impl<'p, R: FnMut(&'p Policy, Placing<'p>)> Selection<'p, '_, R> {
    fn add_winners(&mut self, policies: &'p Policies, reading: Reading<'_>) -> Result<(), Obstacle<'p>> {
        let mut winners = SmallVec::<[(u32, &Policy); 4]>::new();
        // The contests in which a condition could not be judged.
        let mut open = SmallVec::<[u32; 2]>::new();
        for rank in policies.matching(self.facts, reading) {
            let (policy, contest) = (&*policies.ranked[rank as usize], policies.contests[rank as usize]);
            if let Some((_, winner)) = winners.iter().find(|(decided, _)| *decided == contest) {
                (self.report)(policy, Placing::LostTo(winner));
                continue;
            }
            let is_shadow = policy.mode == Mode::Shadow;
            let placing = if policy.when.is_empty() { Placing::Won } else { self.judge(policy, reading)? };
            if let Placing::Unmet(_) = placing {
                (self.report)(policy, placing);
                continue;
            }
            let known = self.choices.len();
            match self.add_counters(policy, reading) {
                Ok(()) => {
                    (self.report)(policy, placing);
                    if matches!(placing, Placing::Won) {
                        winners.push((contest, policy));
                    } else {
                        open.push(contest);
                    }
                    if open.contains(&contest) {
                        self.choices[known..].iter_mut().for_each(|choice| choice.certainty = Certainty::Doubtful);
                    }
                }
                Err(Obstacle::Missing(part)) if is_shadow || policy.on_missing == OnMissing::Skip => {
                    (self.report)(policy, Placing::SkippedFor(part));
                }
                Err(Obstacle::Repeated(part)) if is_shadow => (self.report)(policy, Placing::SkippedFor(part)),
                Err(obstacle) => return Err(obstacle),
            }
        }
        Ok(())
    }

    /// The body is asked for only if every other condition may hold.
    fn judge(&mut self, policy: &'p Policy, reading: Reading<'_>) -> Result<Placing<'p>, Obstacle<'p>> {
        let mut placing = Placing::Won;
        let conditions = |on_body| policy.when.iter().filter(move |condition| condition.is_on_body() == on_body);
        for condition in conditions(false).chain(conditions(true)) {
            if condition.is_on_body() && !self.facts.body.is_shown_to(policy) {
                return Err(Obstacle::NeedsBody(policy));
            }
            match self.holds(condition, policy, reading) {
                Some(true) => {}
                Some(false) => return Ok(Placing::Unmet(condition)),
                None => placing = Placing::Unjudged(condition),
            }
        }
        Ok(placing)
    }

    fn holds(&mut self, condition: &'p Condition, policy: &'p Policy, reading: Reading<'_>) -> Option<bool> {
        if let Some((_, found)) = self.texts.iter().find(|(known, _)| **known == condition.part) {
            return condition.holds_for(found);
        }
        let found = condition.find(self.facts, reading, policy.matcher.endpoint.as_ref());
        let holds = condition.holds_for(&found);
        if matches!(condition.part, Part::Cookie(_) | Part::Query(_) | Part::Body(_)) {
            self.texts.push((&condition.part, found));
        }
        holds
    }

    /// A part that most backends miss is [`Obstacle::Missing`] even where it was counted for those that find it.
    fn add_counters(&mut self, policy: &'p Policy, reading: Reading<'_>) -> Result<(), Obstacle<'p>> {
        if !self.facts.body.is_enough_for(policy) {
            return Err(Obstacle::NeedsBody(policy));
        }
        if let [part] = &policy.per[..]
            && let Some(subject) = part.caller(self.facts)
        {
            self.add(Choice::for_subject(policy, subject));
            return Ok(());
        }
        let (mut combinations, mut certainty) = (SmallVec::<[Values; 1]>::from([Values::new()]), Certainty::Plain);
        let (mut missing, mut gauges) = (None, policy.part_gauges.iter());
        for part in policy.per.iter().filter(|part| part.varies()) {
            let found = self.find(part, policy, reading);
            if part.can_be_missing() {
                gauges.next().inspect(|gauge| gauge.note(found.usual().is_some()));
            }
            let usual = found.usual().or((policy.on_missing == OnMissing::Shared).then_some(MISSING));
            let values = usual.into_iter().chain(found.others());
            if found.is_conflict() || combinations.len() * values.clone().count() > MAX_COMBINATIONS {
                return Err(Obstacle::Repeated(part));
            }
            missing = missing.or(usual.is_none().then_some(part));
            certainty = certainty.max(found.certainty());
            let extended = |start: &Values, value| start.iter().copied().chain([value]).collect();
            combinations =
                combinations.iter().flat_map(|start| values.clone().map(move |value| extended(start, value))).collect();
        }
        for values in combinations {
            self.add(Choice { certainty, ..Choice::for_values(policy, &values) });
        }
        missing.map_or(Ok(()), |part| Err(Obstacle::Missing(part)))
    }

    fn find(&mut self, part: &'p Part, policy: &'p Policy, reading: Reading<'_>) -> Found {
        if let Some((_, found)) = self.memory.iter().find(|(known, _)| *known == part) {
            return found.clone();
        }
        let found = part.find(self.facts, reading, policy.matcher.endpoint.as_ref());
        if matches!(part, Part::Cookie(_) | Part::Query(_) | Part::Body(_)) {
            self.memory.push((part, found.clone()));
        }
        found
    }

    fn add(&mut self, choice: Choice<'p>) {
        match self.choices.iter_mut().find(|chosen| chosen.counts_same_as(&choice)) {
            Some(chosen) => chosen.readings += 1,
            None => self.choices.push(choice),
        }
    }
}
