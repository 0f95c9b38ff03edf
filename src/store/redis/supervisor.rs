//! Keeps one worker connected. While it has no connection to offer, requests fail at once: that is the breaker.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use parking_lot::Mutex;
use redis::{Cmd, RedisError, Value, cmd};
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, timeout};

use super::Redis;
use super::connection::Connection;
use super::script::{self, Op, Step};
use crate::limit::{Algorithm, CounterKey, Rate, Rule, Window};
use crate::store::Claim;

const RETRY_EVERY: Duration = Duration::from_millis(250);
const CHECK_EVERY: Duration = Duration::from_secs(1);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// This many slow answers, none more than `SLOW_MEMORY` after the last, count as an outage.
const SLOW_ANSWERS: u32 = 3;
const SLOW_MEMORY: Duration = Duration::from_secs(5);

pub struct Supervisor {
    pub redis: Arc<Redis>,
    state: Mutex<State>,
    broken: Notify,
}

#[derive(Default)]
struct State {
    connection: Option<Connection>,
    cause: String,
    slow_answers: Option<(u32, Instant)>,
}

impl Supervisor {
    pub fn new(redis: Arc<Redis>) -> Self {
        Self { redis, state: Mutex::default(), broken: Notify::new() }
    }

    pub fn connection(&self) -> Option<Connection> {
        self.state.lock().connection.clone()
    }

    pub fn is_up(&self) -> bool {
        self.state.lock().connection.is_some()
    }

    /// Any error ends the connection: neither a timeout nor `READONLY` would make the library reconnect.
    pub fn failed(&self, error: &RedisError) {
        if error.code() == Some("TRYAGAIN") { self.was_slow() } else { self.disconnect(error.to_string()) }
    }

    pub fn was_slow(&self) {
        let mut state = self.state.lock();
        let earlier = state.slow_answers.filter(|(_, at)| at.elapsed() < SLOW_MEMORY).map_or(0, |(count, _)| count);
        state.slow_answers = Some((earlier + 1, Instant::now()));
        drop(state);
        if earlier + 1 >= SLOW_ANSWERS {
            self.disconnect(format!("it gave no answer within {:?}", self.redis.timeout));
        }
    }

    /// `tried` is dropped when the first attempt has ended, either way.
    pub async fn run(self: Arc<Self>, tried: oneshot::Sender<()>) {
        let (mut tried, mut counts_as_up) = (Some(tried), true);
        loop {
            let cause = match self.connect().await {
                Ok(connection) => {
                    *self.state.lock() = State { connection: Some(connection.clone()), ..State::default() };
                    if !std::mem::replace(&mut counts_as_up, true) {
                        self.redis.note_recovery();
                    }
                    tried = None;
                    self.watch(connection).await;
                    std::mem::take(&mut self.state.lock().cause)
                }
                Err(error) => format!("{error:#}"),
            };
            let was_up = std::mem::replace(&mut counts_as_up, false);
            self.redis.note_outage(&cause, was_up);
            drop(tried.take());
            sleep(if was_up { RETRY_EVERY / 25 } else { RETRY_EVERY }).await;
        }
    }

    fn disconnect(&self, cause: String) {
        let mut state = self.state.lock();
        if state.connection.take().is_some() {
            state.cause = cause;
            self.broken.notify_one();
        }
    }

    async fn connect(&self) -> anyhow::Result<Connection> {
        let mut connection = Connection::open(&self.redis.settings).await?;
        timeout(PROBE_TIMEOUT, self.probe(&mut connection))
            .await
            .context("it accepts connections but does not answer")??;
        Ok(connection)
    }

    /// Finds a dead or replaced server while no requests come, and keeps the connection from idling out.
    async fn watch(&self, mut connection: Connection) {
        while self.is_up() {
            let check = async {
                sleep(CHECK_EVERY).await;
                match timeout(self.redis.timeout.max(CHECK_EVERY), connection.query::<Value>(&cmd("PING"))).await {
                    Ok(Ok(_)) if connection.is_superseded(&self.redis.settings).await => {
                        self.disconnect("the sentinels have chosen another primary".to_owned());
                    }
                    Ok(Ok(_)) => {}
                    Ok(Err(error)) => self.failed(&error),
                    Err(_) => self.was_slow(),
                }
            };
            tokio::select! {
                () = check => {}
                () = self.broken.notified() => {}
            }
        }
    }

    /// Tries every command that we use, since an error inside a script does not say which one was forbidden.
    async fn probe(&self, connection: &mut Connection) -> anyhow::Result<()> {
        let key = format!("{}{{probe}}:{}", self.redis.prefix, hex::encode(crate::base::random::<8>()));
        let uses: [(&str, &[&str]); 13] = [
            ("PING", &[]),
            ("TIME", &[]),
            ("SCAN", &["0", "COUNT", "1"]),
            ("EVAL", &["return 1", "1", &key]),
            ("EVALSHA", &["e0e1f9fabfc9d4800c877a703b823ac0578ff8db", "1", &key]),
            ("SET", &[&key, "1", "PX", "1000"]),
            ("GET", &[&key]),
            ("MGET", &[&key]),
            ("DEL", &[&key]),
            ("HSET", &[&key, "field", "1"]),
            ("PEXPIRE", &[&key, "1000"]),
            ("HGETALL", &[&key]),
            ("HDEL", &[&key, "field"]),
        ];
        let mut forbidden = Vec::new();
        for (name, arguments) in uses {
            let command: Cmd = cmd(name).arg(arguments).clone();
            // In a cluster, one node speaks for all about the commands that have no key.
            let slot = matches!(name, "TIME" | "SCAN").then_some(0);
            match connection.query_primary::<Value>(&command, slot).await.and_then(Value::extract_error) {
                Err(error) if error.code() == Some("NOPERM") => forbidden.push(name),
                Err(error) if forbidden.is_empty() => return Err(error.into()),
                _ => {}
            }
        }
        if !forbidden.is_empty() {
            bail!(
                "the Redis user lacks permission for {} on keys that start with {}",
                forbidden.join(", "),
                self.redis.prefix
            );
        }
        // Also caches the script, so that the first request does not pay for sending it.
        let rule = Rule::new(Algorithm::SlidingWindow, Rate { limit: 1, window: Window::Millis(1000) }, None);
        let step = Step { claim: Claim::new(CounterKey::default(), rule, 0), refund: 0, at: 0 };
        script::decide(&self.redis, connection, &[(Op::Peek, smallvec::smallvec![step])]).await?;
        Ok(())
    }
}
