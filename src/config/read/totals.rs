//! A spreadsheet's row of totals reads as a policy for every request, so it gets a warning.

use crate::base::invalid::Fault;
use crate::base::values::number;
use crate::config::format::Row;

/// Of the limits in the policy file so far.
#[derive(Default)]
pub struct RunningSum(u64);

impl RunningSum {
    pub fn add(&mut self, row: &Row<'_>) {
        let Some(limit) = row.text("limit").and_then(|text| number(text, 1..=u64::MAX).ok()) else { return };
        let is_label = |text: &str| ["total", "sum"].iter().any(|label| text.eq_ignore_ascii_case(label));
        if limit == self.0 && row.cells.iter().any(|cell| is_label(&cell.text)) {
            let cause = "this looks like a row of totals, and is read as a policy";
            row.warn("limit", Fault::AmbiguousValue.because(cause, "remove the row, or give it another name"));
        }
        self.0 = self.0.saturating_add(limit);
    }
}
