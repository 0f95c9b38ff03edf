//! The access log: one JSON line a request, on standard output. When the reader falls behind, lines are dropped.

use std::borrow::Cow;
use std::io::Write;
use std::net::IpAddr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};

use super::{Outcome, archive};

const MAX_QUEUED_LINES: usize = 32_768;

/// The query is left out, because it often holds secrets.
#[derive(Debug, Serialize, Deserialize)]
pub struct AccessLine<'a> {
    /// When the request was counted.
    pub time: Timestamp,
    pub address: IpAddr,
    #[serde(borrow)]
    pub method: Cow<'a, str>,
    #[serde(borrow, default)]
    pub host: Cow<'a, str>,
    #[serde(borrow)]
    pub path: Cow<'a, str>,
    pub client: Option<Cow<'a, str>>,
    pub tier: Option<Cow<'a, str>>,
    pub decision: Outcome,
    pub policy: Option<Cow<'a, str>>,
    /// 499 if the client left before there was a reply.
    pub status: u16,
    /// Until the reply began.
    #[serde(default)]
    pub duration_ms: f64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub preflight: bool,
}

pub struct AccessLog {
    queue: NonBlocking,
    _writer: WorkerGuard,
}

impl AccessLog {
    pub fn to_standard_output() -> Self {
        let builder = NonBlockingBuilder::default().buffered_lines_limit(MAX_QUEUED_LINES).thread_name("access-log");
        let (queue, writer) = builder.lossy(true).finish(std::io::BufWriter::new(std::io::stdout()));
        Self { queue, _writer: writer }
    }

    pub fn write(&self, line: &AccessLine<'_>) {
        let _ = self.queue.clone().write_all(&archive::to_lines([line]));
    }

    pub fn dropped(&self) -> u64 {
        self.queue.error_counter().dropped_lines() as u64
    }
}
