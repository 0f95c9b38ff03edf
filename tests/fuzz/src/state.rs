//! The input is the name of a file in the state folder on one line, and then its content. Whatever the file holds,
//! a gateway goes on deciding, and what it then saves opens again with nothing lost or set aside.

use std::fs;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use gateway::admin::auth::Accounts;
use gateway::base::clock::{Clock, DAY};
use gateway::base::files;
use gateway::config::change::History;
use gateway::config::{Snapshot, Vault};
use gateway::observe::{Observer, UsageQuery};
use gateway::pipeline::explain::Question;
use gateway::pipeline::{Pipeline, Shared};
use gateway::store::{Journal, Ledger};

use crate::support::{NOW, POLICIES, RUNTIME, get, valid};

/// The seeds come from this sample, so their counters are ones that these requests meet.
const SAMPLE_POLICIES: &[u8] = include_bytes!("../../fixtures/v1/rate_limit_policies.csv");
const SAMPLE_KEY: &str = include_str!("../../fixtures/v1/state/master.key");
const PATHS: [&str; 6] = ["/tier", "/sliding", "/fixed", "/token", "/leaky", "/global"];

static SNAPSHOT: LazyLock<Snapshot> = LazyLock::new(|| {
    let clients = b"api_key,client_name,tier\nk,acme,plan\n";
    valid("tiers.plan.day = 10", &[(POLICIES, SAMPLE_POLICIES), ("clients.csv", clients)])
});

pub fn run(input: &[u8]) {
    let Some(at) = input.iter().position(|byte| *byte == b'\n') else { return };
    let (name, mut content) = (str::from_utf8(&input[..at]).unwrap_or(""), input[at + 1..].to_vec());
    let check = match name {
        "counters.bin" => counters,
        "ledger.v1.jsonl" | "admin_blocks.csv" => ledger,
        "history/0000000001.version" => history,
        "admins.json" => accounts,
        "client_ips.csv" | "alerts.v1.jsonl" => records,
        "usage/2027-01-15T08.v1.jsonl" | "audit/2027-01-15T08.v1.jsonl" => records,
        _ => return,
    };
    if name == "counters.bin" {
        mend_checksums(&mut content);
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, content)).unwrap();
    check(folder.path());
}

/// Otherwise no changed record would be read at all.
fn mend_checksums(file: &mut [u8]) -> Option<()> {
    let mut rest = file.get_mut("gateway counters 1\n".len()..)?;
    loop {
        let (head, after) = rest.split_at_mut_checked(8)?;
        let (records, after) = after.split_at_mut_checked(u32::from_le_bytes(*head.first_chunk()?) as usize)?;
        head[4..].copy_from_slice(&crc32fast::hash(records).to_le_bytes());
        rest = after;
    }
}

fn counters(folder: &Path) {
    let open_and_save = || {
        let shared = Shared::detached(Clock::manual(NOW));
        Journal::open(Arc::clone(&shared.store), folder).save().unwrap();
        let pipeline = RUNTIME.block_on(Pipeline::new(shared));
        PATHS.map(|path| {
            let question = Question { client: Some("acme".to_owned()), ..get(path) };
            let answer = RUNTIME.block_on(pipeline.explain(&SNAPSHOT, &question, true)).unwrap();
            let candidates = answer.layers.iter().flat_map(|layer| &layer.candidates);
            assert!(candidates.flat_map(|one| &one.counters).all(|one| one.remaining_requests <= one.limit));
            serde_json::to_string(&answer).unwrap()
        })
    };
    assert_eq!(open_and_save(), without_damage(folder, open_and_save));
}

fn ledger(folder: &Path) {
    let open = || {
        let ledger = Ledger::default();
        ledger.attach(folder, NOW);
        let mut blocks: Vec<_> = ledger.in_force(NOW).iter().map(|block| format!("{block:?}")).collect();
        blocks.sort();
        blocks
    };
    assert_eq!(open(), without_damage(folder, open));
}

/// Runs `open` again, which must find no file to set aside.
fn without_damage<T>(folder: &Path, open: impl Fn() -> T) -> T {
    let set_aside = || files::list(folder).into_iter().filter(|(name, _)| name.contains("corrupt"));
    set_aside().for_each(|(_, path)| fs::remove_file(path).unwrap());
    let outcome = open();
    assert_eq!(set_aside().count(), 0);
    outcome
}

fn vault() -> Vault {
    Vault { variable: Some(SAMPLE_KEY.to_owned()), file: "/nonexistent".into(), ..Vault::default() }
}

fn history(folder: &Path) {
    let history = History::new(folder, vault());
    assert!(history.versions().len() <= 1);
    let changes = history.changes(1).unwrap_or_default();
    assert!(changes.iter().all(|(_, diff)| !diff.contains("gwk_sample") && !diff.contains("enc:v1:")));
}

fn accounts(folder: &Path) {
    let accounts = Accounts::new(folder, vault());
    let read = || accounts.read().map(|book| serde_json::to_string(&book).unwrap()).ok();
    let (before, opens) = (read(), accounts.verify().is_ok());
    assert_eq!(accounts.change(|_| Ok(())).is_ok(), before.is_some());
    assert_eq!((read(), accounts.verify().is_ok()), (before, opens));
}

/// Anonymising keeps the totals.
fn records(folder: &Path) {
    let totals = |now| {
        let observer = Observer::new(Some(folder)).0;
        observer.tend(&SNAPSHOT.settings, now, true);
        let audited = observer.audit.latest(usize::MAX, |_| true).unwrap().len();
        let (query, mut requests) = (UsageQuery { client: None, endpoint: None, from: 0, to: NOW + DAY }, 0u64);
        let add = |_, row: gateway::observe::UsageRow| {
            requests = requests.saturating_add(row.allowed).saturating_add(row.refused);
        };
        drop(observer.gather(&SNAPSHOT.settings, now));
        observer.usage(&query, add).unwrap();
        (audited, requests)
    };
    assert_eq!(totals(NOW), totals(NOW + 40 * DAY));
}
