//! The input is an access log. Replay accounts for every line, and every request has one outcome.

use std::io::Cursor;

use gateway::replay::{self, Log};

use crate::support::{POLICIES, RUNTIME, valid};

const TABLE: &[u8] = b"\
endpoint,limit,algorithm,per,count_on,layer
/login,2/min,sliding_window,ip,401,
/api/*,3/month,fixed_window,client+path,,
*,5/s,token_bucket,global,,total
";

pub fn run(input: &[u8]) {
    let files = [(POLICIES, TABLE), ("ip_blocklist.csv", b"198.51.100.0/24")];
    let snapshot = valid("identity.trusted_proxies = \"10.0.0.0/8\"", &files);
    let log = Log { name: "input".to_owned(), bytes: Box::new(Cursor::new(input.to_vec())) };
    let is_gzip = input.starts_with(&[0x1f, 0x8b]);
    let found = match RUNTIME.block_on(replay::run(snapshot, None, vec![log])) {
        Ok(found) => found,
        Err(error) => return assert!(is_gzip, "{error}"),
    };
    let lines = input.split(|byte| *byte == b'\n').filter(|line| !line.trim_ascii().is_empty()).count();
    assert!(is_gzip || found.requests + found.skipped == lines as u64);
    let totals = found.totals;
    assert_eq!(totals.allowed + totals.limited + totals.blocked + totals.rejected, found.requests);
    serde_json::to_string(&found).unwrap();
}
