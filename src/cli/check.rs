//! `gateway check`.

use std::io::Write;
use std::process::ExitCode;

use super::table::printable;
use super::{Files, Outcome};
use crate::admin::revocations::warn_of_revoked_rows;
use crate::config::Severity;

pub fn run(files: &Files, json: bool, out: &mut impl Write) -> Outcome {
    let (snapshot, report) = files.check();
    if let Some(snapshot) = &snapshot {
        warn_of_revoked_rows(snapshot, &super::read_ledger(snapshot), &report);
    }
    let status = if report.is_valid() { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    if json {
        return super::write_json(out, &report.verdict()).map(|()| status);
    }
    for problem in report.matching(|_| true) {
        let label = if problem.severity == Severity::Warning { "warning" } else { "error" };
        writeln!(out, "{label}: {}", printable(&problem.to_string()))?;
    }
    let (errors, warnings) =
        (report.count(Severity::Error) + report.count(Severity::Tolerated), report.count(Severity::Warning));
    match snapshot.filter(|_| report.is_valid()) {
        Some(found) => writeln!(
            out,
            "valid (policies: {}, keys: {}, ranges: {}, allowlisted: {}, blocklisted: {}, warnings: {warnings})",
            found.definitions.len(),
            found.clients.keys.len(),
            found.clients.ranges.entries().len(),
            found.allowlist.entries().len(),
            found.blocklist.entries().len(),
        )?,
        None => writeln!(out, "not valid (errors: {errors}, warnings: {warnings})")?,
    }
    Ok(status)
}
