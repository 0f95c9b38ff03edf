//! The numbers in the operator's own columns of `clients.csv`, which a policy's `limit_from` may name.

use compact_str::CompactString;

use crate::base::Map;
use crate::base::invalid::Fault;
use crate::base::values;
use crate::config::format::{Row, Schema};
use crate::config::{FileKind, Report, Severity};
use crate::limit::MAX_LIMIT;
use crate::policy::{BoxedPolicy, LimitFrom};

const MOST_FOR_A_COLUMN: usize = 20;

/// By column, the file and line of cells that hold no number. Most such columns are notes, which no policy reads.
#[derive(Default)]
pub struct Unreadable(Map<CompactString, Vec<(String, usize)>>);

impl Unreadable {
    /// Gives the row's numbers, and notes its other cells.
    pub fn sift(&mut self, row: &Row<'_>) -> Box<[(CompactString, u64)]> {
        let mut numbers = Vec::new();
        for cell in row.cells.iter().filter(|cell| !Schema::of(FileKind::Clients).columns.contains(&cell.name)) {
            if let Ok(number) = values::number(&cell.text, 0..=MAX_LIMIT) {
                numbers.push((cell.name.into(), number));
            } else if !cell.text.is_empty() {
                let places = self.0.entry(cell.name.into()).or_default();
                places.extend((places.len() < MOST_FOR_A_COLUMN).then(|| (row.file.to_owned(), row.line)));
            }
        }
        numbers.into()
    }

    pub fn warn_where_read(mut self, policies: &[BoxedPolicy], report: &Report) {
        for policy in policies {
            let Some(LimitFrom::Column(column)) = policy.limit_from() else { continue };
            for (file, line) in self.0.remove(column.as_str()).unwrap_or_default() {
                let cause = "the cell is not plainly a whole number, so the policy's own limit holds for this key";
                let invalid = Fault::NoEffect.because(cause, "write digits only, like 12000");
                report.add(Severity::Warning, &file, line, column, invalid);
            }
        }
    }
}
