//! Keeps one worker connected to one server. While the shard is out of use, its requests fail at once: that is the breaker.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::{Cmd, RedisError, Value, cmd};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::connection::{Address, Connection};
use super::health::{Condition, Outage, Trouble};
use super::keys::SLOTS;
use super::probe::{self, Forbidden};
use super::redirect::Redirect;
use super::server::Redis;

const RETRY_EVERY: Duration = Duration::from_millis(250);
/// Some worker checks an idle server this often.
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// Every worker uses its connection this often, so that no load balancer forgets it.
const KEEP_ALIVE: Duration = Duration::from_secs(10);
/// For noticing that a forbidden extra has been allowed.
const PROBE_AGAIN: Duration = Duration::from_secs(30);
/// This many slow answers, none more than `SLOW_MEMORY` after the last, put the shard out of use.
const SLOW_ANSWERS: u32 = 3;
const SLOW_MEMORY: Duration = Duration::from_secs(5);
/// For the operator's commands, which no request waits on.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Shard {
    pub redis: Arc<Redis>,
    pub address: Address,
    pub condition: Arc<Condition>,
    state: Mutex<State>,
    changed: Notify,
    /// Has the server probed again.
    doubted: Notify,
    /// Has the router ask again who holds which slots.
    layout_doubted: Arc<Notify>,
}

struct State {
    phase: Phase,
    /// Some that it holds.
    slots: RangeInclusive<u16>,
    forbidden: Forbidden,
    slow_answers: Option<(u32, Instant)>,
    last_answer: Instant,
    /// Until a call has worked on this connection.
    is_untried: bool,
}

enum Phase {
    /// For the first time, or after a good connection closed. Requests wait for it.
    Connecting,
    Up(Connection),
    Down(Outage),
}

/// Why a command has no answer.
pub enum Declined {
    Redirected(Redirect),
    Failed(Trouble),
}

impl Shard {
    pub fn new(redis: Arc<Redis>, address: Address, layout_doubted: Arc<Notify>) -> Self {
        let state = Mutex::new(State {
            phase: Phase::Connecting,
            slots: 0..=SLOTS as u16 - 1,
            forbidden: Forbidden::default(),
            slow_answers: None,
            last_answer: Instant::now(),
            is_untried: true,
        });
        let condition = redis.conditions.of(address.to_string());
        Self { redis, address, condition, state, changed: Notify::new(), doubted: Notify::new(), layout_doubted }
    }

    pub fn is_down(&self) -> bool {
        matches!(self.state.lock().phase, Phase::Down(_))
    }

    pub fn forbidden(&self) -> Forbidden {
        self.state.lock().forbidden.clone()
    }

    pub fn holds(&self, slots: RangeInclusive<u16>) {
        self.state.lock().slots = slots;
    }

    /// Waits while it is connecting. `None` if it is out of use.
    pub async fn connection(&self) -> Option<Connection> {
        loop {
            let changed = self.changed.notified();
            match &self.state.lock().phase {
                Phase::Up(connection) if !connection.is_closed() => return Some(connection.clone()),
                Phase::Down(_) => return None,
                Phase::Up(_) | Phase::Connecting => {}
            }
            changed.await;
        }
    }

    /// For anything but counting. `is_asking` says that the key's slot is being moved here.
    pub async fn query(&self, command: &Cmd, is_asking: bool) -> Result<Value, Declined> {
        let mut commands = redis::pipe();
        if is_asking {
            commands.cmd("ASKING");
        }
        commands.add_command(command.clone());
        let asking = async { Some(self.connection().await?.query_each(&commands).await) };
        let reply = match timeout(COMMAND_TIMEOUT.max(self.redis.timeout), asking).await {
            Ok(Some(replies)) => replies.and_then(|replies| replies.last().unwrap_or(Ok(Value::Nil))),
            Ok(None) => return Err(Declined::Failed(Trouble::new("unreachable", "it is out of use"))),
            Err(_) => {
                self.was_slow();
                return Err(Declined::Failed(Trouble::silent(COMMAND_TIMEOUT)));
            }
        };
        reply.inspect(|_| self.state.lock().last_answer = Instant::now()).map_err(|error| {
            let trouble = Trouble::from(&error);
            if trouble.is_forbidden() {
                self.doubted.notify_one();
                return Declined::Failed(trouble);
            }
            self.judge(&error).map_or(Declined::Failed(trouble), Declined::Redirected)
        })
    }

    pub fn answered(&self) {
        let mut state = self.state.lock();
        state.last_answer = Instant::now();
        if std::mem::take(&mut state.is_untried) {
            self.condition.forget_failures();
        }
    }

    /// Takes note of a call's error, unless that only says where to go. Whether it is the whole server's, a probe decides.
    pub fn judge(&self, error: &RedisError) -> Option<Redirect> {
        let redirect = Redirect::of(error, &self.address);
        if redirect.is_none() {
            self.condition.note_failure(error.into());
            self.doubted.notify_one();
        }
        if matches!(error.code(), Some("MOVED" | "CROSSSLOT" | "CLUSTERDOWN")) {
            self.layout_doubted.notify_one();
        }
        redirect
    }

    pub fn was_slow(&self) {
        let mut state = self.state.lock();
        let earlier = state.slow_answers.filter(|(_, at)| at.elapsed() < SLOW_MEMORY).map_or(0, |(count, _)| count);
        state.slow_answers = Some((earlier + 1, Instant::now()));
        drop(state);
        let trouble = Trouble::silent(self.redis.timeout);
        if earlier + 1 >= SLOW_ANSWERS { self.go_down(trouble) } else { self.condition.note_failure(trouble) }
    }

    /// Runs for as long as the shard is wanted.
    pub async fn stay_connected(&self) {
        loop {
            let began = Instant::now();
            let pause = match self.connect().await {
                Ok(connection) => {
                    self.come_up(&connection);
                    tokio::select! {
                        biased;
                        () = connection.closed() => self.reconnect(),
                        trouble = self.watch(&connection) => trouble.into_iter().for_each(|trouble| self.go_down(trouble)),
                    }
                    RETRY_EVERY / 25
                }
                Err(trouble) => {
                    self.go_down(trouble);
                    RETRY_EVERY
                }
            };
            self.layout_doubted.notify_one();
            if began.elapsed() < pause {
                sleep_until(began + pause).await;
            }
        }
    }

    async fn connect(&self) -> Result<Connection, Trouble> {
        let connection = self.redis.dialer.open(&self.address, self.redis.dialer.login()).await?;
        let began = Instant::now();
        self.probe(&connection).await?;
        // A server that is too slow for requests must not pass for a good one.
        if began.elapsed() > self.redis.timeout && !is_alive(&connection, self.redis.timeout).await {
            return Err(Trouble::silent(self.redis.timeout));
        }
        Ok(connection)
    }

    async fn probe(&self, connection: &Connection) -> Result<(), Trouble> {
        let slots = self.state.lock().slots.clone();
        let Ok(found) = timeout(self.patience(), probe::run(connection, &self.redis.prefix, &slots)).await else {
            self.redis.dialer.prefer_next_address();
            return Err(Trouble::new("timeout", "it accepts connections but does not answer"));
        };
        let forbidden = found?;
        self.condition.set_turned_off(forbidden.sentences());
        self.state.lock().forbidden = forbidden;
        Ok(())
    }

    /// Returns once the shard is out of use, or with the reason why it should be.
    async fn watch(&self, connection: &Connection) -> Option<Trouble> {
        let mut last_probe = Instant::now();
        while !self.is_down() {
            let is_doubted = timeout_at(Instant::now() + CHECK_EVERY, self.doubted.notified()).await.is_ok();
            let silence = self.state.lock().last_answer.elapsed();
            if self.is_down() {
                break;
            }
            if is_doubted || (last_probe.elapsed() > PROBE_AGAIN && !self.forbidden().sentences().is_empty()) {
                sleep((RETRY_EVERY / 2).saturating_sub(last_probe.elapsed())).await;
                last_probe = Instant::now();
                match self.probe(connection).await {
                    Err(trouble) if !connection.is_closed() => return Some(trouble),
                    _ => {}
                }
            } else if silence >= KEEP_ALIVE || (silence >= CHECK_EVERY && self.condition.claim_check(CHECK_EVERY)) {
                if !is_alive(connection, self.patience()).await {
                    return Some(Trouble::silent(self.patience()));
                }
                self.state.lock().last_answer = Instant::now();
            }
        }
        None
    }

    fn patience(&self) -> Duration {
        self.redis.timeout.max(CHECK_EVERY)
    }

    fn come_up(&self, connection: &Connection) {
        let mut state = self.state.lock();
        (state.slow_answers, state.last_answer, state.is_untried) = (None, Instant::now(), true);
        if let Phase::Down(outage) = std::mem::replace(&mut state.phase, Phase::Up(connection.clone())) {
            outage.end();
            self.layout_doubted.notify_one();
        }
        self.changed.notify_waiters();
    }

    fn reconnect(&self) {
        let mut state = self.state.lock();
        if matches!(state.phase, Phase::Up(_)) {
            state.phase = Phase::Connecting;
        }
    }

    fn go_down(&self, trouble: Trouble) {
        let mut state = self.state.lock();
        if let Phase::Down(outage) = &state.phase {
            return outage.update(trouble);
        }
        state.phase = Phase::Down(Outage::begin(Arc::clone(&self.condition), trouble));
        self.changed.notify_waiters();
        self.doubted.notify_one();
    }
}

/// Any reply will do, so the user need not be allowed to `PING`. A closed connection is noticed elsewhere.
async fn is_alive(connection: &Connection, patience: Duration) -> bool {
    timeout(patience, connection.query::<Value>(&cmd("PING"))).await.is_ok()
}
