//! An edit of a CSV file, which is refused unless the new bytes read back as the old rows and that change.

use super::records::{self, MAX_CELL_BYTES, Record};
use super::table_splice::value_of;
use super::text::same_lines;
use super::{Row, RowChange, Table, Values};
use crate::base::invalid::{Fault, Invalid, Parsed};
use crate::config::Report;

/// Why an edit is refused, and the line that it is about.
type Refusal = (usize, Invalid);

impl Table<'_> {
    /// The line and the change of each row that `judge` does not keep.
    pub fn changes(&self, mut judge: impl FnMut(&Row<'_>) -> RowChange) -> Vec<(usize, RowChange)> {
        let mut changes = Vec::new();
        self.each_row(|row| match judge(row) {
            RowChange::Keep => {}
            other => changes.push((row.line, other)),
        });
        changes
    }

    /// The file's bytes with these [`Self::changes`], and with `added` at the end.
    pub fn edit(&self, mut changes: Vec<(usize, RowChange)>, mut added: Vec<Values>) -> Result<Vec<u8>, Refusal> {
        for (line, change) in &mut changes {
            if let RowChange::Set(values) = change {
                self.fit(values).map_err(|invalid| (*line, invalid))?;
            }
        }
        for values in &mut added {
            self.fit(values).map_err(|invalid| (1, invalid))?;
        }
        let bytes = self.splice(&changes, &added);
        match self.first_misread(&bytes, &changes, &added) {
            None => Ok(bytes),
            Some(line) => {
                let cause = "the edited file would not read back as the old rows and this one change";
                Err((line, Fault::SyntaxError.because(cause, "use plainer or shorter text, or edit the file by hand")))
            }
        }
    }

    /// Turns the values into what this file can hold, or says why it cannot hold them.
    fn fit(&self, values: &mut Values) -> Parsed<()> {
        for (column, text) in values.iter_mut() {
            if text.len() > MAX_CELL_BYTES {
                return Err(Fault::RangeError.because(format!("the new {column} is over 64 KiB"), "shorten it"));
            }
            if text.contains('\0') {
                return Err(Fault::TypeError.because(format!("the new {column} holds a NUL character"), "remove it"));
            }
            *text = records::trim(text).to_owned();
        }
        let expires = value_of(values, Some("expires")).is_some_and(|date| !date.is_empty());
        if !self.stays_bare(expires) {
            return Ok(());
        }
        if expires {
            let remedy = "leave it out, or make the file a CSV with the header ip_or_cidr,description,expires";
            return Err(Fault::ConflictingSettings.because("a bare list has no place for an expiry", remedy));
        }
        // No decision rests on the date of adding, so a bare list does without it.
        values.retain(|(column, _)| *column != "added_date");
        for (_, text) in values {
            *text = records::bare_comment(&text.replace(['\r', '\n'], " ")).to_owned();
        }
        Ok(())
    }

    /// The line of the first row that `bytes` would give otherwise than it was meant.
    fn first_misread(&self, bytes: &[u8], changes: &[(usize, RowChange)], added: &[Values]) -> Option<usize> {
        let report = Report::default();
        let Some(edited) = Table::parse(self.file, bytes, self.schema, &report) else { return Some(1) };
        if self.header.is_some() && !edited.columns().starts_with(self.columns()) {
            return Some(1);
        }
        let mut written = edited.records().filter(|record| !record.as_ref().is_ok_and(|one| !edited.is_row(one)));
        let (mut changes, nothing, mut line) = (changes.iter().peekable(), Values::new(), 1);
        for old in self.records().flatten().filter(|record| self.is_row(record)) {
            line = old.line;
            let values = match changes.next_if(|(changed, _)| *changed == line) {
                Some((_, RowChange::Remove)) => continue,
                Some((_, RowChange::Set(values))) => values,
                Some((_, RowChange::Keep)) | None => &nothing,
            };
            if !matches!(written.next(), Some(Ok(new)) if edited.holds(&new, Some(&old), values)) {
                return Some(line);
            }
        }
        for values in added {
            if !matches!(written.next(), Some(Ok(new)) if edited.holds(&new, None, values)) {
                return Some(line);
            }
        }
        written.next().map(|_| line)
    }

    /// Whether `new` has `values`, and what `old` had in every other cell, those of unknown columns too.
    fn holds(&self, new: &Record<'_>, old: Option<&Record<'_>>, values: &Values) -> bool {
        let columns = self.columns();
        let (old_cells, new_cells) = (old.map_or(&[][..], |old| &old.cells), &new.cells);
        let is_as_meant = |position: usize| {
            let [old, new] = [old_cells, new_cells].map(|cells| cells.get(position).map_or("", |(_, text)| text));
            same_lines(new, value_of(values, columns.get(position).copied().flatten()).unwrap_or(old))
        };
        values.iter().all(|(column, text)| text.is_empty() || columns.contains(&Some(column)))
            && (0..columns.len().max(old_cells.len()).max(new_cells.len())).all(is_as_meant)
    }
}
