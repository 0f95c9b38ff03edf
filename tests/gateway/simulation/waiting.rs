//! Requests that wait for room under a window that follows a calendar, while some of them leave.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use futures_util::future::join_all;
use gateway::base::dates;
use gateway::base::head::RequestHead;
use gateway::config::read;
use gateway::pipeline::{Decision, Intent, Pipeline, Request, Shared};
use tokio::time::{Instant, sleep, timeout};

use super::plan::pick;
use crate::support::*;

const MAX_WAIT: u64 = 4 * SECOND;
/// The gateway looks for room this often, and the clocks are brought together every 10 ms.
const SLACK: u64 = 100;

/// Tokio's clock is paused, so this takes no real time. That rules out sockets, and so Redis.
pub async fn run(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let (zone, midnight) = pick(
        &mut rng,
        &[
            ("Europe/Berlin", "2037-03-29T22:00:00Z"),
            ("America/New_York", "2037-11-02T05:00:00Z"),
            ("Asia/Kolkata", "2037-01-01T18:30:00Z"),
        ],
    );
    let (limit, midnight) = (rng.usize(1..6), dates::parse(midnight).unwrap());
    let site = Site::with_policies(&format!(
        "limit,algorithm,calendar,max_wait\n{limit}/day,fixed_window,{zone},{MAX_WAIT}ms\n"
    ));
    let (first, started) = (midnight - 8 * SECOND, Instant::now());
    site.clock.set(first);
    let (snapshot, pipeline) =
        (read::load_usable(&site.setup()).unwrap(), Pipeline::new(Shared::detached(site.clock.clone())).await);
    let (head, admitted, unfinished) =
        (RequestHead::described("GET", "/").unwrap(), RefCell::new(Vec::new()), Cell::new(30));

    let send = async |delay: u64, patience: u64| {
        sleep(Duration::from_millis(delay)).await;
        let request = Request { head: &head, peer: [127, 0, 0, 1].into(), secure: false, intent: Intent::Serve };
        let came = site.clock.now();
        let mut decision = Decision::new(&snapshot, request, came);
        let has_stayed =
            timeout(Duration::from_millis(patience), pipeline.decide(&mut decision, &mut Bytes::new())).await.is_ok();
        let now = site.clock.now();
        assert!(now - came <= MAX_WAIT + SLACK, "seed {seed}: one waited too long");
        if has_stayed && decision.is_admitted() {
            admitted.borrow_mut().push((came, now));
        } else if has_stayed {
            assert!(now - came <= SLACK, "seed {seed}: one waited in vain");
        }
        unfinished.set(unfinished.get() - 1);
    };
    let keep_time = async {
        while unfinished.get() > 0 {
            site.clock.set(first + started.elapsed().as_millis() as u64);
            sleep(Duration::from_millis(10)).await;
        }
    };
    let requests = (0..30).map(|number| send(number * 400 + rng.u64(..300), pick(&mut rng, &[700, MINUTE, MINUTE])));
    tokio::join!(join_all(requests.collect::<Vec<_>>()), keep_time);

    let admitted = admitted.into_inner();
    assert!(admitted.is_sorted(), "seed {seed}: one jumped the queue in {admitted:?}");
    let before_midnight = admitted.iter().filter(|(_, at)| *at < midnight).count();
    assert_eq!((before_midnight, admitted.len()), (limit, 2 * limit), "seed {seed}");
}
