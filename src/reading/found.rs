//! The values that backends may find under one name.

use smallvec::SmallVec;

use crate::identity::subject;

/// More repeats of one name than this are not looked through.
const MAX_REPEATS: u8 = 32;
const MAX_OTHERS: usize = 4;

/// How sure it is that the backend read a request as the gateway did. Each is less sure than the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Certainty {
    #[default]
    Plain,
    /// It has one meaning, but a strict backend may not see it, so its reply earns no reset.
    Respelled,
    /// It has several meanings, so its reply earns neither a reset nor a refund.
    Doubtful,
}

/// What a request holds for one name, as the subjects that counters are kept under.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Found {
    /// What most backends find. `Some(None)` is an empty value.
    usual: Option<Option<u64>>,
    /// What only some backends find.
    others: SmallVec<[u64; 2]>,
    texts: Option<Vec<String>>,
    repeats: u8,
    is_conflict: bool,
    certainty: Certainty,
}

impl Found {
    pub fn of_subject(subject: Option<u64>) -> Self {
        Self { usual: Some(subject), ..Self::default() }
    }

    /// One that also keeps the values themselves.
    pub fn with_texts() -> Self {
        Self { texts: Some(Vec::new()), ..Self::default() }
    }

    /// Adds a value that most backends find. Two different ones are a conflict.
    pub fn add(&mut self, text: &str) {
        let Some(value) = self.subject_of(text) else { return };
        self.is_conflict |= self.usual.is_some_and(|earlier| earlier != value);
        self.usual = Some(value);
        // Code in C, and some databases, end a string here.
        if let Some((start, _)) = text.split_once('\0') {
            self.add_other(start);
        }
    }

    /// Adds a value that only some backends find.
    pub fn add_other(&mut self, text: &str) {
        if let Some(Some(value)) = self.subject_of(text)
            && !self.others.contains(&value)
        {
            self.others.push(value);
        }
    }

    /// Says that the values cannot all be listed.
    pub fn give_up(&mut self) {
        self.is_conflict = true;
    }

    pub fn lower_certainty(&mut self, certainty: Certainty) {
        self.certainty = self.certainty.max(certainty);
    }

    pub fn is_conflict(&self) -> bool {
        self.is_conflict || self.others().count() > MAX_OTHERS
    }

    /// Whether most backends find the name, if only with an empty value.
    pub fn is_present(&self) -> bool {
        self.usual.is_some()
    }

    pub fn texts(&self) -> Option<&[String]> {
        self.texts.as_deref()
    }

    /// `None` if the value is absent or empty.
    pub fn usual(&self) -> Option<u64> {
        self.usual.flatten()
    }

    pub fn others(&self) -> impl Iterator<Item = u64> + Clone {
        self.others.iter().copied().filter(|other| Some(*other) != self.usual())
    }

    pub fn certainty(&self) -> Certainty {
        if self.others().next().is_some() { Certainty::Doubtful } else { self.certainty }
    }

    /// `None` once there have been too many.
    fn subject_of(&mut self, text: &str) -> Option<Option<u64>> {
        if self.repeats == MAX_REPEATS {
            self.give_up();
            return None;
        }
        self.repeats += 1;
        self.texts.iter_mut().for_each(|texts| texts.push(text.to_owned()));
        Some((!text.trim().is_empty()).then(|| subject::of_text(text)))
    }
}

/// The subjects, the usual one first, or `None` for a conflict.
#[cfg(test)]
pub fn listed(found: &Found) -> Option<Vec<Option<u64>>> {
    (!found.is_conflict()).then(|| std::iter::once(found.usual()).chain(found.others().map(Some)).collect())
}

/// What [`listed`] gives for these texts.
#[cfg(test)]
pub fn expected(texts: &[&str]) -> Option<Vec<Option<u64>>> {
    Some(texts.iter().map(|text| (!text.is_empty()).then(|| subject::of_text(text))).collect())
}
