//! Everything that can happen to a gateway between two requests.

use std::time::Duration;

use futures_util::FutureExt;
use gateway::config::read;
use gateway::identity::blocks::{Block, BlockKind};
use gateway::identity::clients::Fingerprint;
use gateway::limit::{Algorithm, LEASE};
use gateway::pipeline::{Intent, reset};

use super::node::Node;
use super::plan::{self, pick};
use super::traffic::{ADDRESSES, CLIENTS, Call, USERS};
use super::world::World;
use crate::support::{DAY, HOUR, SECOND};

impl World {
    pub async fn step(&mut self) {
        let call = Call::draw(&mut self.rng);
        match self.rng.u8(..100) {
            0..40 => drop(self.send(&call).await),
            40..45 => {
                let other = Call::draw(&mut self.rng);
                self.send_jointly([&call, &other]).await;
            }
            45..55 => self.burst(&call).await,
            55..68 => self.land_one().await,
            68..80 => {
                let longest = pick(&mut self.rng, &[10, 300, 1500, 5000]);
                let millis = self.rng.u64(..longest);
                self.wait(millis).await;
            }
            80..85 => self.retry(&call).await,
            85..88 => self.reload(),
            88..90 => self.reset().await,
            90..92 => self.decide_access().await,
            92 => self.restart(false).await,
            93 => self.restart(true).await,
            94 => self.set_clock_back(&call).await,
            95 => self.toggle_outage().await,
            96..98 => self.cancel(&call).await,
            _ => self.nodes.last_mut().unwrap().save(),
        }
    }

    /// Every charge has been settled if no place is left taken.
    pub async fn wind_down(&mut self) {
        self.land_all().await;
        for _ in 0..10 {
            let call = Call::draw(&mut self.rng);
            self.send(&call).await;
            self.land_all().await;
        }
    }

    async fn burst(&mut self, call: &Call) {
        for _ in 0..self.rng.u8(2..7) {
            self.send(call).await;
            if self.rng.bool() {
                self.land_one().await;
            }
        }
    }

    async fn land_one(&mut self) {
        if !self.flights.is_empty() {
            let flight = self.flights.swap_remove(self.rng.usize(..self.flights.len()));
            self.land(flight).await;
        }
    }

    async fn land_all(&mut self) {
        while !self.flights.is_empty() {
            self.land_one().await;
        }
    }

    /// Leases are renewed in real time, so a request ends before it would need that.
    async fn wait(&mut self, millis: u64) {
        while let Some(position) = self.flights.iter().position(|flight| flight.began + LEASE / 2 < self.now + millis) {
            let flight = self.flights.swap_remove(position);
            self.land(flight).await;
        }
        self.pass_time(millis);
    }

    async fn retry(&mut self, call: &Call) {
        self.land_all().await;
        // A remembered refusal does not know of later traffic.
        self.pass_time(250);
        let (outcome, expected) = (self.send(call).await, self.expected(call));
        let can_tell = expected.iter().all(|one| {
            one.row.is_shadow || (one.bound.can_hold(one.upfront) && one.bound.algorithm != Algorithm::Concurrency)
        });
        if outcome.status == 429 && can_tell {
            self.note(format!("waits for Retry-After: {}", outcome.retry_after));
            let sooner = self.now + (outcome.retry_after - 1) * SECOND;
            assert_ne!(self.has_room(&expected, sooner), Some(true), "Retry-After is too long");
            self.pass_time(outcome.retry_after * SECOND);
            assert_eq!(self.send(call).await.status, 200, "Retry-After is too short");
        }
    }

    fn reload(&mut self) {
        let changed = self.rng.usize(..self.rows.len());
        self.rows[changed].draw_limits(&mut self.rng);
        self.rng.shuffle(&mut self.rows);
        self.site.write("rate_limit_policies.csv", plan::table(&self.rows));
        self.draw_routes();
        self.snapshot = read::load_usable(&self.site.setup()).unwrap();
        self.note(format!("reload, with the routes {:?}:\n{}", self.routes, plan::table(&self.rows).trim_end()));
    }

    fn draw_routes(&mut self) {
        self.routes = pick(&mut self.rng, &[(&[][..], true), (&[], true), (&["/b"], true), (&["/a", "/b"], false)]);
        let mut settings: toml_edit::DocumentMut = self.site.read("gateway.toml").parse().unwrap();
        let route = |path: &&str| toml_edit::Table::from_iter([("endpoint", *path), ("upstream", "builtin:echo")]);
        settings["route"] = toml_edit::Item::ArrayOfTables(self.routes.0.iter().map(route).collect());
        settings["upstream"] = if self.routes.1 { toml_edit::value("builtin:echo") } else { toml_edit::Item::None };
        self.site.write("gateway.toml", settings.to_string());
    }

    async fn reset(&mut self) {
        if self.is_cut_off() {
            return;
        }
        let name = pick(&mut self.rng, &[ADDRESSES[0], CLIENTS[0], USERS[0], USERS[1], "p0"]);
        self.note(format!("reset {name}"));
        self.serving().pipeline.counters.reset(reset::named(&self.snapshot, name)).await.unwrap();
        self.model.clear(|counter| counter.policy == name || counter.values.contains(&name));
    }

    async fn decide_access(&mut self) {
        let (source, client, now) =
            (pick(&mut self.rng, &ADDRESSES), pick(&mut self.rng, &CLIENTS), self.site.clock.now());
        let (ledger, key) = (&self.nodes.last().unwrap().pipeline.shared.ledger, [Fingerprint::of(client)]);
        if let Some(source) = self.blocked.drain().next() {
            ledger.lift(BlockKind::Ip, source, now).unwrap();
        } else if let Some(client) = self.revoked.drain().next() {
            ledger.restore(&[Fingerprint::of(client)], now);
        } else if self.rng.bool() {
            let (reason, added_by) = (String::new(), "ann".to_owned());
            ledger
                .impose(
                    vec![Block {
                        kind: BlockKind::Ip,
                        source: source.to_owned(),
                        reason,
                        added_at: now,
                        expires: None,
                        added_by,
                    }],
                    now,
                )
                .unwrap();
            self.blocked.insert(source);
        } else {
            ledger.revoke(&key, "ann", "", now).unwrap();
            self.revoked.insert(client);
        }
        self.note(format!("blocked {:?}, revoked {:?}", self.blocked, self.revoked));
        // Redis may not hear of it before the next restart.
        if self.rng.bool() {
            self.serving().exchange().await;
        }
    }

    /// In a takeover the old process keeps its requests.
    async fn restart(&mut self, is_takeover: bool) {
        if self.site.clock.now() != self.now {
            return;
        }
        if !is_takeover {
            self.land_all().await;
        }
        self.replace_node().await;
    }

    async fn replace_node(&mut self) {
        self.note(format!("a new process starts, with {} requests in flight", self.flights.len()));
        self.nodes.last_mut().unwrap().retire(&self.site);
        self.nodes.push(Node::start(&self.site, &self.snapshot).await);
    }

    async fn set_clock_back(&mut self, call: &Call) {
        if self.site.clock.now() == self.now {
            let step = pick(&mut self.rng, &[2 * SECOND, HOUR]);
            self.note(format!("the clock is set back {step} ms"));
            return self.site.clock.set(self.now - step);
        }
        // A process that starts on the earlier clock cannot know the counters' ages. It may be strict, for one window.
        self.land_all().await;
        self.replace_node().await;
        let (expected, outcome) = (self.expected(call), self.decide(call, Intent::Explain(None)).await);
        assert!(
            outcome.status != 200 || self.has_room(&expected, self.now) != Some(false),
            "the clock granted room to {call}"
        );
        let has_buckets =
            self.rows.iter().any(|row| matches!(row.algorithm, Algorithm::TokenBucket | Algorithm::LeakyBucket));
        assert!(outcome.status != 429 || has_buckets || outcome.retry_after <= 9, "the clock locked out {call}");
        self.note("a day passes, and the clock is put right");
        self.now += DAY;
        self.site.clock.set(self.now);
    }

    async fn toggle_outage(&mut self) {
        let is_cut = !self.is_cut_off();
        let Some(cable) = &self.cable else { return };
        cable.set_cut(is_cut);
        self.note(if is_cut { "Redis is cut off" } else { "Redis is back" });
        for node in 0..self.nodes.len() {
            while self.nodes[node].pipeline.shared.store.health().healthy == is_cut {
                self.let_tasks_finish(node).await;
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        }
        // Refusals from before are forgotten.
        self.wait(250).await;
    }

    /// The client leaves while Redis is deciding, so the request is never admitted and must cost nothing.
    async fn cancel(&mut self, call: &Call) {
        let (expected, explained) = (self.expected(call), self.decide(call, Intent::Explain(None)).await);
        if self.cable.is_none() || self.is_cut_off() || explained.status != 200 || expected.is_empty() {
            return;
        }
        self.note(format!("{call} is cancelled"));
        assert!(self.decide(call, Intent::Serve).now_or_never().is_none());
        self.let_tasks_finish(self.nodes.len() - 1).await;
        for (one, id) in self.charge_model(&expected, &explained) {
            self.model.refund(&one.name, id, one.upfront);
        }
    }
}
