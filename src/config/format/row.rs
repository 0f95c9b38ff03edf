//! Named text values from a CSV row, a TOML table or a JSON object, read with their place at hand for errors.

use std::borrow::Cow;
use std::cell::RefCell;

use smallvec::SmallVec;

use super::schema::Secrets;
use crate::base::background::give_way;
use crate::base::invalid::{Fault, Invalid, Parsed, quoted, suggest};
use crate::base::masking::hide_quotations;
use crate::config::{Report, Severity};

/// A slip in one of these must not send traffic or counts to some other place, so no default stands in for it.
const DESTINATIONS: [&str; 2] = ["upstream", "url"];

/// One named value.
#[derive(Clone, Debug, Default)]
pub struct Cell<'a> {
    pub name: &'a str,
    pub line: usize,
    pub text: Cow<'a, str>,
    /// For a TOML list, its members, which `text` has with spaces between them.
    pub members: Option<Box<[String]>>,
    /// The text with `${VAR:-default}` defaults in place of the variables' values.
    pub fallbacks: Vec<String>,
    /// Why the value cannot be had at all. It is reported when the value is asked for.
    pub flaw: Option<Box<Invalid>>,
    /// Set for a flag, which stands in no file.
    pub from_flag: bool,
}

/// Cells that belong together, and the report that hears what is wrong with them.
pub struct Row<'a> {
    pub file: &'a str,
    pub line: usize,
    /// What precedes a field's name in messages, such as `store.`.
    prefix: String,
    pub cells: Vec<Cell<'a>>,
    report: &'a Report,
    asked: RefCell<SmallVec<[&'static str; 8]>>,
    errors_before: usize,
    secrets: Secrets,
}

impl<'a> Row<'a> {
    pub fn new(file: &'a str, line: usize, prefix: &str, cells: Vec<Cell<'a>>, report: &'a Report) -> Self {
        give_way();
        let errors_before = report.count(Severity::Error);
        let (prefix, asked) = (prefix.to_owned(), RefCell::default());
        Self { file, line, prefix, cells, report, asked, errors_before, secrets: Secrets::None }
    }

    /// Keeps whatever could be such a secret out of the row's errors.
    pub fn holding(self, secrets: Secrets) -> Self {
        Self { secrets, ..self }
    }

    /// A copy in which that cell has other text.
    pub fn with_text(&self, name: &str, text: String) -> Self {
        let mut cells = self.cells.clone();
        cells.iter_mut().filter(|cell| cell.name == name).for_each(|cell| cell.text = text.clone().into());
        Self::new(self.file, self.line, &self.prefix, cells, self.report).holding(self.secrets)
    }

    /// The value, or `None` if it is absent, empty or reported as invalid.
    pub fn get<T>(&self, name: &'static str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        let cell = self.cell(name)?;
        let parsed = match &cell.flaw {
            Some(flaw) => Err((**flaw).clone()),
            None if cell.text.is_empty() => return None,
            None => parse(&cell.text),
        };
        let invalid = match parsed {
            Ok(value) => return Some(value),
            Err(invalid) => invalid,
        };
        let fallback =
            cell.fallbacks.iter().filter(|_| !DESTINATIONS.contains(&name)).find_map(|text| parse(text).ok());
        match fallback {
            Some(_) => self.warn(name, Fault::DefaultUsed.because(invalid.cause, "the variable's default is used")),
            None => self.error(name, invalid),
        }
        fallback
    }

    pub fn require<T>(&self, name: &'static str, parse: impl Fn(&str) -> Parsed<T>) -> Option<T> {
        if !self.has(name) {
            self.error(name, Fault::MissingRequired.because("a value is required", format!("fill in {name}")));
        }
        self.get(name, parse)
    }

    /// The members that are not empty, or `None` if the value is not written as a list.
    pub fn members(&self, name: &'static str) -> Option<Vec<String>> {
        let members = self.cell(name)?.members.as_ref()?;
        Some(members.iter().filter(|member| !member.is_empty()).cloned().collect())
    }

    pub fn has(&self, name: &'static str) -> bool {
        self.cell(name).is_some_and(|cell| !cell.text.is_empty() || cell.flaw.is_some())
    }

    /// The text as it stands, even if that is empty.
    pub fn text(&self, name: &'static str) -> Option<&str> {
        self.cell(name).map(|cell| &*cell.text)
    }

    /// Whether no error has been reported since the row was made.
    pub fn is_sound(&self) -> bool {
        self.report.count(Severity::Error) == self.errors_before
    }

    pub fn error(&self, name: &str, invalid: Invalid) {
        self.report(Severity::Error, name, invalid);
    }

    pub fn warn(&self, name: &str, invalid: Invalid) {
        self.report(Severity::Warning, name, invalid);
    }

    pub fn report(&self, severity: Severity, name: &str, invalid: Invalid) {
        self.report_at(self.cells.iter().find(|cell| cell.name == name), severity, name, invalid);
    }

    fn report_at(&self, cell: Option<&Cell<'_>>, severity: Severity, name: &str, mut invalid: Invalid) {
        if self.secrets != Secrets::None {
            invalid.cause = hide_quotations(&invalid.cause, |text| self.secrets.may_show(text));
        }
        let file = if cell.is_some_and(|cell| cell.from_flag) { "command line" } else { self.file };
        let field = format!("{}{name}", self.prefix);
        self.report.add(severity, file, cell.map_or(self.line, |cell| cell.line), field.trim_end_matches('.'), invalid);
    }

    /// Reports every field that nothing has asked for. `tables` are the other names that may stand here.
    pub fn refuse_unknown(&self, tables: &[&'static str]) {
        let known: Vec<&str> = self.asked.borrow().iter().chain(tables).copied().collect();
        for cell in self.cells.iter().filter(|cell| !known.contains(&cell.name)) {
            let cause = format!("{} is not a known setting", quoted(cell.name));
            let invalid = Fault::UnknownField.because(cause, suggest(cell.name, known.iter().copied()));
            self.report_at(Some(cell), Severity::Error, cell.name, invalid);
        }
    }

    fn cell(&self, name: &'static str) -> Option<&Cell<'a>> {
        let mut asked = self.asked.borrow_mut();
        if !asked.contains(&name) {
            asked.push(name);
        }
        self.cells.iter().find(|cell| cell.name == name)
    }
}
