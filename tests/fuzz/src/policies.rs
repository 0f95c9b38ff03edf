//! The input is a policy file. Each problem has a place, and a policy saved as it is shown stays the same policy.

use std::collections::HashSet;

use gateway::config::format::{Schema, Table};
use gateway::config::{FileKind, Report, Snapshot};

use crate::support::{POLICIES, explain, get, load, valid};

const SETTINGS: &str = "identity.jwt.secret = \"the secret of the fuzz targets\"";

pub fn run(input: &[u8]) {
    let (snapshot, report) = load(SETTINGS, &[(POLICIES, input)]);
    let lines = 1 + input.iter().filter(|byte| matches!(byte, b'\r' | b'\n')).count();
    for problem in report.matching(|_| true) {
        assert!((1..=lines).contains(&problem.line), "{problem}");
        assert!(!problem.to_string().contains(char::is_control), "{problem:?}");
    }
    assert_eq!(snapshot.is_none(), !report.errors().is_empty());
    let Some(snapshot) = snapshot else { return };
    let ids: HashSet<_> = snapshot.policies.all().map(|policy| &policy.id).collect();
    assert_eq!(ids.len(), snapshot.policies.all().len());
    for path in ["/", "/login", "/users/7"] {
        explain(&snapshot, &get(path)).unwrap();
    }

    let rows = snapshot.definitions.iter().map(|shown| {
        let fields = shown.fields.iter().map(|(name, text)| (*name, text.to_string()));
        fields.chain([("id", shown.id.to_string())]).collect()
    });
    let unused = Report::default();
    let empty = Table::parse(POLICIES, b"", Schema::of(FileKind::Policies), &unused).unwrap();
    let saved = empty.edit(Vec::new(), rows.collect()).unwrap();
    assert_eq!(meaning(&valid(SETTINGS, &[(POLICIES, &saved)])), meaning(&snapshot));
}

fn meaning(snapshot: &Snapshot) -> Vec<(String, u32, String, String)> {
    let policies = snapshot.policies.all();
    policies.map(|one| (one.id.clone(), one.score(), one.describe_limits(), one.describe_per())).collect()
}
