//! Warnings about policies whose requests or replies nearly always lack what they rely on.

use super::{Diagnostic, Report, Severity, Snapshot};
use crate::base::invalid::quoted;
use crate::policy::{Gauge, Origin};

impl Snapshot {
    /// Those that hold now.
    pub fn lacks(&self) -> Vec<Diagnostic> {
        self.lacks_where(Gauge::is_lacking)
    }

    /// Judges the traffic since the last call, and gives those that are new.
    pub fn new_lacks(&self) -> Vec<Diagnostic> {
        self.lacks_where(Gauge::judge)
    }

    fn lacks_where(&self, is_wanted: fn(&Gauge) -> bool) -> Vec<Diagnostic> {
        let report = Report::default();
        for policy in self.policies.gauged() {
            let Origin::Written { file, line } = &policy.origin else { continue };
            for gauge in policy.gauges().filter(|gauge| is_wanted(gauge)) {
                let mut invalid = gauge.complaint.clone();
                invalid.cause = format!("under the policy {}, {}", quoted(&policy.id), invalid.cause);
                report.add(Severity::Warning, file, *line, gauge.field, invalid);
            }
        }
        report.warnings()
    }
}
