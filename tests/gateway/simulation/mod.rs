//! The real pipeline, stores and ledger on an injected clock, under drawn configurations, traffic and events, judged by a
//! model that is too simple to be wrong.
//!
//! `tests/simulate 2000` runs that many seeds on each store, and `tests/simulate 1 417` runs seed 417.

mod events;
mod fleet;
mod model;
mod node;
mod plan;
mod traffic;
mod waiting;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};

use self::world::World;
use crate::support::*;

const STEPS: usize = 150;

fn seeds(usual_count: u64) -> std::ops::Range<u64> {
    let setting = |name, usual| std::env::var(name).map_or(usual, |text: String| text.parse().unwrap());
    let first = setting("SIMULATION_FIRST", 0);
    first..first + setting("SIMULATION_SEEDS", usual_count)
}

fn run_seeds(redis: Option<&Redis>) {
    let mut failed = Vec::new();
    for seed in seeds(60) {
        let runtime = gateway::daemon::control_runtime().unwrap();
        let mut world = runtime.block_on(World::new(seed, redis));
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            runtime.block_on(async {
                for _ in 0..STEPS {
                    world.step().await;
                }
                world.wind_down().await;
            });
        }));
        if outcome.is_err() {
            eprintln!("seed {seed} failed:\n{}", world.story());
            failed.push(seed);
        }
    }
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

#[test]
fn on_the_embedded_store() {
    run_seeds(None);
}

#[test]
fn on_redis() {
    run_seeds(Some(&Redis::start()));
}

#[tokio::test(start_paused = true)]
async fn of_waiting_for_a_new_day() {
    for seed in seeds(30) {
        waiting::run(seed).await;
    }
}

#[test]
fn of_a_fleet() {
    let (redis, mut failed) = (Redis::start(), Vec::new());
    for seed in seeds(15) {
        let (runtime, mut trace) = (gateway::daemon::control_runtime().unwrap(), Vec::new());
        let (handle, (_running, ended)) = (runtime.handle().clone(), tokio::sync::oneshot::channel::<()>());
        std::thread::spawn(move || runtime.block_on(ended));
        if catch_unwind(AssertUnwindSafe(|| fleet::run(seed, &redis, &handle, &mut trace))).is_err() {
            eprintln!("seed {seed} failed:\n{}", trace.join("\n"));
            failed.push(seed);
        }
    }
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}
