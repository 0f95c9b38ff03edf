//! Configurations in memory, and requests through the pipeline. Nothing here opens a socket.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use gateway::base::clock::Clock;
use gateway::config::{Report, Setup, Snapshot, Sources, read};
use gateway::pipeline::explain::{Explanation, Question};
use gateway::pipeline::{Pipeline, Shared};
use tokio::runtime::{Builder, Runtime};

/// When the samples in `tests/fixtures` were taken.
pub const NOW: u64 = 1_800_000_000_000;
pub const POLICIES: &str = "rate_limit_policies.csv";

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Builder::new_current_thread().enable_all().build().unwrap());
static PIPELINE: LazyLock<Pipeline> =
    LazyLock::new(|| RUNTIME.block_on(Pipeline::new(Shared::detached(Clock::manual(NOW)))));

pub fn load(settings: &str, files: &[(&str, &[u8])]) -> (Option<Snapshot>, Report) {
    let (folder, sources) = (Path::new("/nonexistent"), Sources::default());
    let settings = format!("upstream = \"builtin:echo\"\n{settings}");
    for (name, bytes) in files.iter().chain([&("gateway.toml", settings.as_bytes())]) {
        sources.replace(&folder.join(name), Some(Arc::new(bytes.to_vec())));
    }
    read::load(&Setup { file: Some(folder.join("gateway.toml")), ..Setup::default() }, &sources)
}

pub fn valid(settings: &str, files: &[(&str, &[u8])]) -> Snapshot {
    let (snapshot, report) = load(settings, files);
    snapshot.unwrap_or_else(|| panic!("{report}"))
}

/// `None` for what is no HTTP request.
pub fn explain(snapshot: &Snapshot, question: &Question) -> Option<Explanation> {
    let pipeline = &*PIPELINE;
    RUNTIME.block_on(pipeline.explain(snapshot, question, true)).ok()
}

pub fn get(path: &str) -> Question {
    Question { method: "GET".to_owned(), path: path.to_owned(), ..Question::default() }
}

/// From `METHOD TARGET`, lines of `Name: value`, an empty line and the body.
pub fn request(text: &str) -> Option<Question> {
    let (head, body) = text.split_once("\n\n").unwrap_or((text, ""));
    let mut lines = head.lines();
    let (method, path) = lines.next()?.split_once(' ')?;
    let field = |line: &str| line.split_once(": ").map(|(name, value)| (name.to_owned(), value.to_owned()));
    let headers = lines.map(field).collect::<Option<_>>()?;
    Some(Question { method: method.to_owned(), headers, body: Some(body.to_owned()), ..get(path) })
}
