//! Everything that is wrong with a configuration, gathered so that it can be told at once.

use std::cell::{Cell, RefCell};
use std::fmt;

use serde::Serialize;

use crate::base::clip;
use crate::base::invalid::{Fault, Invalid};
use crate::base::masking::mask;

/// Of each severity.
const MAX_DIAGNOSTICS: usize = 1000;
const MAX_FIELD_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Error,
    /// Fails `check`, but has a safe reading that the daemon goes by.
    Tolerated,
    Warning,
}

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct Diagnostic {
    #[serde(skip)]
    pub severity: Severity,
    #[serde(rename = "type")]
    pub fault: Fault,
    pub file: String,
    pub line: usize,
    pub field: String,
    pub message: String,
}

impl Diagnostic {
    /// What stands for the file of a problem that is in none.
    pub const REQUEST: &str = "request";

    /// A warning about a call to the admin API.
    pub fn about_request(fault: Fault, field: &str, message: String) -> Self {
        let (file, field) = (Self::REQUEST.to_owned(), mask(clip(field, MAX_FIELD_BYTES)));
        Self { severity: Severity::Warning, fault, file, line: 1, field, message }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { fault, file, line, field, message, .. } = self;
        let gap = if field.is_empty() { "" } else { ": " };
        write!(formatter, "{file}:{line}: {field}{gap}{message} [{fault}]")
    }
}

/// The answer of `check --json` and of the validate route.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Verdict {
    pub valid: bool,
    pub errors: Vec<Diagnostic>,
    pub warnings: Vec<Diagnostic>,
    /// Present if there are more problems than are listed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub truncated: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Report {
    diagnostics: RefCell<Vec<Diagnostic>>,
    counts: [Cell<usize>; 3],
}

impl Report {
    pub fn add(&self, severity: Severity, file: &str, line: usize, field: &str, invalid: Invalid) {
        let count = &self.counts[severity as usize];
        count.update(|count| count + 1);
        if count.get() <= MAX_DIAGNOSTICS {
            // A file's name and an unknown field's are a person's text too.
            let [file, field, message] = [file, &mask(clip(field, MAX_FIELD_BYTES)), &invalid.to_string()]
                .map(|text| text.replace(char::is_control, " "));
            let fault = invalid.fault;
            self.diagnostics.borrow_mut().push(Diagnostic { severity, fault, file, line, field, message });
        }
    }

    pub fn error(&self, file: &str, line: usize, invalid: Invalid) {
        self.add(Severity::Error, file, line, "", invalid);
    }

    /// For warnings that a file which was read later has answered.
    pub fn withdraw_warnings(&self, is_answered: impl Fn(&Diagnostic) -> bool) {
        let diagnostics = &mut *self.diagnostics.borrow_mut();
        let withdrawn = diagnostics.extract_if(.., |one| one.severity == Severity::Warning && is_answered(one)).count();
        self.counts[Severity::Warning as usize].update(|count| count - withdrawn);
    }

    /// Includes those beyond the number that are kept.
    pub fn count(&self, severity: Severity) -> usize {
        self.counts[severity as usize].get()
    }

    /// Whether further errors would not be listed.
    pub fn is_full(&self) -> bool {
        self.count(Severity::Error) > MAX_DIAGNOSTICS
    }

    /// Whether the daemon can run with these files.
    pub fn is_usable(&self) -> bool {
        self.count(Severity::Error) == 0
    }

    pub fn is_valid(&self) -> bool {
        self.is_usable() && self.count(Severity::Tolerated) == 0
    }

    /// In file and line order.
    pub fn matching(&self, wanted: impl Fn(Severity) -> bool) -> Vec<Diagnostic> {
        let mut found: Vec<_> = self.diagnostics.borrow().iter().filter(|one| wanted(one.severity)).cloned().collect();
        found.sort_by(|a, b| (&a.file, a.line).cmp(&(&b.file, b.line)));
        found
    }

    /// What stops the daemon from using the files.
    pub fn errors(&self) -> Vec<Diagnostic> {
        self.matching(|severity| severity == Severity::Error)
    }

    /// What the daemon runs in spite of.
    pub fn warnings(&self) -> Vec<Diagnostic> {
        self.matching(|severity| severity != Severity::Error)
    }

    pub fn verdict(&self) -> Verdict {
        Verdict {
            valid: self.is_valid(),
            errors: self.matching(|severity| severity != Severity::Warning),
            warnings: self.matching(|severity| severity == Severity::Warning),
            truncated: self.counts.iter().any(|count| count.get() > MAX_DIAGNOSTICS),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("the configuration is not valid")?;
        self.errors().iter().try_for_each(|error| write!(formatter, "\n  {error}"))
    }
}
