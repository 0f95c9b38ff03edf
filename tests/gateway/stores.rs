//! One behaviour suite, run on the embedded store and on Redis; and what only the embedded store does.

use std::sync::Arc;
use std::time::Duration;

use gateway::base::clock::Clock;
use gateway::limit::{Algorithm, CounterKey, Rate, Rule, Window};
use gateway::store::{Amendment, Answers, Change, Claim, Counters, Receipt, Reset, Store};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use strum::VariantArray;
use tokio::runtime::Runtime;

use crate::support::*;

struct Bench {
    counters: Arc<Counters>,
    clock: Clock,
    runtime: Runtime,
}

impl Bench {
    fn new(redis: Option<&Redis>) -> Self {
        let site = Site::new("").on(redis);
        site.clock.set(1_800_000_000_000);
        let store: Arc<Store> =
            Store::new(&gateway::config::read::load_usable(&site.setup()).unwrap().boot.store, &site.clock);
        let runtime = gateway::daemon::control_runtime().unwrap();
        Self { counters: Arc::new(runtime.block_on(store.counters())), clock: site.clock, runtime }
    }

    fn take(&self, now: u64, claims: &[Claim]) -> Answers {
        self.clock.set(now);
        self.runtime.block_on(self.counters.take(claims)).unwrap()
    }

    fn amend(&self, receipts: Vec<Receipt>, change: impl Fn(&Receipt) -> Change) -> Answers {
        let amendments = receipts.into_iter().map(|receipt| Amendment { change: change(&receipt), receipt });
        self.runtime.block_on(async { self.counters.amend(amendments.collect()).await })
    }
}

fn check<S: Strategy>(cases: u32, strategy: S, test: impl Fn(u64, S::Value) -> Result<(), TestCaseError>) {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(429),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    };
    // Each case counts for a subject of its own.
    let subject = std::cell::Cell::new(0);
    TestRunner::new(config).run(&strategy, |value| test(subject.replace(subject.get() + 1), value)).unwrap();
}

#[test]
fn the_sliding_window_agrees_with_a_brute_force_count() {
    on_both_stores(|redis| {
        let bench = Bench::new(redis);
        let steps = prop::collection::vec((prop_oneof![9 => 0..4u64, 1 => 0..150u64], 1..4u64), 200..500);
        check(24, (prop_oneof![1..129u64, 129..400u64], 200..3000u64, steps), |subject, (limit, window, steps)| {
            let rule = Rule::new(Algorithm::SlidingWindow, Rate { limit, window: Window::Millis(window) }, None);
            let (mut now, mut admitted) = (bench.clock.now(), Vec::<(u64, u64)>::new());
            for (gap, cost) in steps {
                now += gap;
                let answers = bench.take(now, &[Claim::new(CounterKey { subject, detail: 0, rule: 1 }, rule, cost)]);
                let fits_within = |span| {
                    admitted.iter().filter(|(at, _)| at + span > now).map(|(_, cost)| cost).sum::<u64>() + cost <= limit
                };
                if answers[0].standing.fits {
                    prop_assert!(fits_within(window), "over the limit");
                    admitted.push((now, cost));
                } else {
                    prop_assert!(
                        !fits_within(if limit <= 128 { window } else { window + window / 100 }),
                        "too far under"
                    );
                }
            }
            Ok(())
        });
    });
}

#[test]
fn both_stores_give_the_same_answers_to_random_traffic() {
    let redis = Redis::start();
    let benches = [Bench::new(None), Bench::new(Some(&redis))];
    let window = prop_oneof![4 => (10..900u64).prop_map(Window::Millis), 1 => Just(Window::Month), 1 => Just(Window::Millis(365 * DAY))];
    let limit = prop_oneof![6 => 0..9u64, 2 => 100..200u64, 1 => Just(1_000_000_000_000)];
    let rule = (0..5usize, limit, window, prop::option::of(1..9u64));
    let gap = prop_oneof![12 => 0..60i64, 2 => -200..0i64, 1 => 0..20 * DAY as i64];
    let step = (gap, 0..10u8, prop::collection::vec((0..3u64, any::<bool>()), 3));
    check(80, (prop::collection::vec(rule, 1..4), prop::collection::vec(step, 50..150)), |subject, (rules, steps)| {
        let (mut now, mut earlier) = (benches[0].clock.now(), [Vec::<Vec<Receipt>>::new(), Vec::new()]);
        for (gap, action, choices) in steps {
            now = now.saturating_add_signed(gap);
            let claim =
                |(number, ((kind, limit, window, burst), (cost, shadow))): (u16, (&(usize, _, _, _), &(u64, bool)))| {
                    let rule = Rule::new(Algorithm::VARIANTS[*kind], Rate { limit: *limit, window: *window }, *burst);
                    let key = CounterKey { subject, detail: 0, rule: 1 + u64::from(number) };
                    Claim { group: number * u16::from(*shadow), ..Claim::new(key, rule, cost * limit.div_ceil(50)) }
                };
            let fresh: Vec<Claim> = (0..).zip(rules.iter().zip(&choices)).map(claim).collect();
            let answers = [0, 1].map(|store| {
                let bench = &benches[store];
                bench.clock.set(now);
                // A remembered refusal is told from the past, so each one is asked afresh.
                bench.runtime.block_on(bench.counters.reset(Reset::default())).unwrap();
                let mut answers = match (action, earlier[store].len()) {
                    (0, _) => bench.runtime.block_on(bench.counters.peek(&fresh)).unwrap(),
                    (1 | 2, count @ 1..) => {
                        let charged = earlier[store].remove(count.saturating_sub(1 + choices[0].0 as usize));
                        bench.amend(charged, |receipt| Change::Adjust {
                            refund: receipt.claim.cost,
                            cost: u64::from(action == 2),
                        })
                    }
                    (3, 1..) if choices[0].1 => bench.amend(earlier[store].pop().unwrap(), |_| Change::Clear),
                    _ => {
                        let answers = bench.take(now, &fresh);
                        let charged: Vec<_> =
                            fresh.iter().zip(&answers).filter_map(|(claim, answer)| claim.receipt(answer)).collect();
                        earlier[store].extend((!charged.is_empty()).then_some(charged));
                        answers
                    }
                };
                answers.iter_mut().for_each(|answer| answer.source = None);
                answers
            });
            prop_assert_eq!(&answers[0], &answers[1], "{:?} at {}", fresh, now);
        }
        Ok(())
    });
}

#[test]
fn requests_that_reach_redis_together_get_the_answers_that_they_would_get_in_turn() {
    let redis = Redis::start();
    let [embedded, shared] = [Bench::new(None), Bench::new(Some(&redis))];
    let rules = prop::collection::vec((prop_oneof![0..12u64, 125..140u64], 10..900u64), 5);
    let request = (prop::sample::subsequence(vec![0, 1, 2, 3, 4], 1..4), prop_oneof![4 => 1..3u64, 1 => 20..50u64]);
    let rounds = prop::collection::vec((prop_oneof![0..5u64, 0..300u64], prop::collection::vec(request, 1..12)), 5..30);
    check(60, (rules, rounds), |subject, (rules, rounds)| {
        for (gap, requests) in rounds {
            let now = embedded.clock.now() + gap;
            let claim = |number: usize, cost| {
                let rate = Rate { limit: rules[number].0, window: Window::Millis(rules[number].1) };
                let key = CounterKey { subject, detail: 0, rule: 1 + number as u64 };
                Claim::new(key, Rule::new(Algorithm::SlidingWindow, rate, None), cost)
            };
            let requests: Vec<Vec<Claim>> = requests
                .iter()
                .map(|(numbers, cost)| numbers.iter().map(|number| claim(*number, *cost)).collect())
                .collect();
            shared.clock.set(now);
            // It makes the link forget its refusals.
            shared.runtime.block_on(shared.counters.reset(Reset::default())).unwrap();
            let together = futures_util::future::join_all(requests.iter().map(|claims| shared.counters.take(claims)));
            for (claims, answers) in requests.iter().zip(shared.runtime.block_on(together)) {
                let figures =
                    |answers: Answers| Vec::from_iter(answers.iter().map(|one| (one.standing, one.charged_at)));
                prop_assert_eq!(figures(answers.unwrap()), figures(embedded.take(now, claims)), "{:?}", claims);
            }
        }
        Ok(())
    });
}

#[test]
fn many_at_once_get_exactly_the_limit() {
    on_both_stores(|redis| {
        let site = Site::with_policies("limit,per,layer\n100/min,ip,a\n150/min,global,b\n").on(redis);
        assert_eq!(site.start().get("/").admitted_at_once(200), 100);
    });
}

#[test]
fn a_request_is_charged_to_all_its_limits_or_to_none() {
    on_both_stores(|redis| {
        let gateway = Site::with_policies("endpoint,limit,layer\n/g/*,10/min,group\n/g/route,3/min,route\n").on(redis);
        let gateway = gateway.start();
        assert_eq!((gateway.get("/g/route").admitted(6), gateway.get("/g/sibling").admitted(8)), (3, 7));
    });
}

#[test]
fn counts_survive_a_change_of_the_limit_and_of_the_rows() {
    on_both_stores(|redis| {
        let site = Site::with_policies("endpoint,limit\n/a,10/min\n").on(redis).with_admin();
        let gateway = site.start();
        let (admin, call) = (site.log_in(&gateway, "admin"), gateway.get("/a"));
        let change_to = |rows: &str| {
            site.write("rate_limit_policies.csv", format!("endpoint,limit\n{rows}\n"));
            admin.reload();
        };
        assert_eq!(call.admitted(6), 6);
        change_to("/a,2/min");
        assert_eq!(call.send().standing(), (429, 2, 0));
        change_to("/a,20/min");
        assert_eq!(call.admitted(20), 14);
        change_to("/inserted,5/min\n/A/,20/min");
        assert_eq!(call.status(), 429);
    });
}

#[test]
fn retry_after_is_the_longest_wait_rounded_up() {
    on_both_stores(|redis| {
        let site = Site::with_policies("limit\n1/s 2/min\n").on(redis);
        let gateway = site.start();
        let call = gateway.get("/");
        assert_eq!(call.status(), 200);
        site.advance(800);
        assert_eq!(call.send().number("Retry-After"), 1);
        site.advance(200);
        assert_eq!(call.status(), 200);
        let refused = call.send();
        assert_eq!((refused.standing(), refused.number("Retry-After")), ((429, 2, 0), 59));
        site.advance(59 * SECOND);
        assert_eq!(call.status(), 200);
    });
}

#[test]
fn each_algorithm_keeps_its_own_definition() {
    on_both_stores(|redis| {
        let table = "endpoint,limit,algorithm,burst,cost\n/fixed,3/min,fixed_window\n/token,60/min,token_bucket,5\n\
                     /month,2/month,fixed_window\n/costly,10/min,,,4\n/never,3/min,,,4\n";
        let site = Site::with_policies(table).on(redis);
        site.clock.set(gateway::base::dates::parse("2028-02-29T23:58:00Z").unwrap());
        let gateway = site.start();
        let admitted = || ["/fixed", "/token", "/month", "/costly"].map(|path| gateway.get(path).admitted(9));
        assert_eq!(admitted(), [3, 5, 2, 2]);
        site.advance(2 * SECOND);
        assert_eq!(admitted(), [0, 2, 0, 0]);
        assert_eq!(gateway.get("/month").send().number("Retry-After"), 118);
        site.advance(118 * SECOND);
        assert_eq!(admitted(), [3, 5, 2, 2]);
        assert_eq!(gateway.get("/never").send().number("Retry-After"), 60);
    });
}

#[test]
fn a_leaky_bucket_delays_up_to_its_burst_and_refuses_the_rest() {
    on_both_stores(|redis| {
        let site = Site::with_policies("limit,algorithm,burst\n10/s,leaky_bucket,3\n").on(redis);
        let (gateway, started) = (site.start(), std::time::Instant::now());
        assert_eq!(gateway.get("/").admitted_at_once(8), 4);
        assert!(started.elapsed() >= Duration::from_millis(300));
    });
}

#[test]
fn concurrency_frees_a_place_when_the_reply_ends_or_the_client_leaves() {
    on_both_stores(|redis| {
        let backend = Backend::start();
        let site = Site::with_policies("limit,algorithm\n2,concurrency\n").on(redis).before(&backend);
        let gateway = site.start();
        let [mut staying, leaving] = [(); 2].map(|()| gateway.get("/").with("X-Hold", 1).begin());
        eventually(|| backend.seen().len() == 2);
        let refused = gateway.get("/").send();
        assert_eq!((refused.standing(), refused.number("Retry-After")), ((429, 2, 0), 1));
        drop(leaving);
        eventually(|| gateway.get("/").status() == 200);
        assert_eq!(gateway.get("/").admitted(30), 30);
        backend.release();
        assert_eq!(staying.message().unwrap().status(), 200);
        assert_eq!(gateway.get("/").send().standing(), (200, 2, 1));
    });
}

#[test]
fn replies_settle_costs_refunds_and_resets() {
    on_both_stores(|redis| {
        let backend = Backend::start();
        let table = "endpoint,limit,cost,count_on,reset_on\n/tokens,100/min,response:X-Tokens\n/login,2/min,,401 403\n/otp,3/min,,,2xx\n";
        let site = Site::with_policies(table).on(redis).before(&backend);
        let gateway = site.start();
        let spend =
            |tokens: &str| gateway.get("/tokens").with("X-Reply", format!("X-Tokens: {tokens}")).send().standing();
        assert_eq!(
            ["60", "0", "junk", "70", "1"].map(spend).map(|(status, _, left)| (status, left)),
            [(200, 40), (200, 40), (200, 39), (200, 0), (429, 0)]
        );

        assert_eq!(gateway.get("/login").admitted(5), 5);
        let leaving = gateway.get("/login").with("X-Hold", 1).begin();
        eventually(|| backend.seen().iter().any(|request| request.field("X-Hold").is_some()));
        leaving.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
        assert!({ leaving }.is_closed());
        assert_eq!(gateway.get("/login").with("X-Status", 401).admitted(5), 1);

        assert_eq!(gateway.get("/otp").with("X-Status", 401).admitted(2), 2);
        assert_eq!(gateway.get("/otp").send().standing(), (200, 3, 3));
    });
}

#[test]
fn a_shadow_policy_counts_but_never_refuses_or_displaces() {
    on_both_stores(|redis| {
        let site =
            Site::with_policies("id,endpoint,limit,mode\ntrial,/a,1/min,shadow\nreal,*,4/min\n").on(redis).with_admin();
        let gateway = site.start();
        assert_eq!(gateway.get("/a").send().standing(), (200, 4, 3));
        assert_eq!(gateway.get("/a").admitted(9), 3);
        let policies = site.log_in(&gateway, "viewer").get("/admin/policies");
        assert_eq!(policies["policies"][0]["counts"], json!({"allowed": 1, "refused": 0, "wouldRefuse": 3}));
    });
}

#[test]
fn embedded_counters_survive_a_kill() {
    let site = Site::with_policies("limit\n5/hour\n");
    let mut gateway = site.spawn();
    assert_eq!(gateway.get("/").admitted(3), 3);
    let saved = site.read("state/counters.bin").len().max("gateway counters 1\n".len());
    within(Duration::from_secs(5), || site.read("state/counters.bin").len() > saved);
    gateway.process().kill();
    // As a kill in the middle of a save would leave it.
    site.write(
        "state/counters.bin",
        [std::fs::read(site.path("state/counters.bin")).unwrap(), vec![99, 0, 0, 0, 1, 2, 3, 4, 5]].concat(),
    );
    let gateway = site.spawn();
    assert_eq!(gateway.get("/").admitted(5), 2);
    assert!(!gateway.log().contains("corrupt"));
}

#[test]
fn a_damaged_counter_file_is_set_aside_and_reported() {
    for damage in ["not a counter file", "gateway counters 1\n\x02\0\0\0\0\0\0\0ab"] {
        let site = Site::with_policies("limit\n5/hour\n").file("state/counters.bin", damage);
        let gateway = site.spawn();
        assert_eq!(gateway.get("/").admitted(9), 5);
        gateway.wait_for_log("counters.bin is corrupt");
        assert_eq!(site.read("state/counters.bin.corrupt"), damage);
    }
}

#[test]
fn an_unusable_state_folder_stops_no_traffic() {
    let site = Site::with_policies("limit\n5/hour\n").file("state", "a file where the folder should be");
    let gateway = site.spawn();
    assert_eq!(gateway.get("/").admitted(9), 5);
    gateway.wait_for_log("nothing will be saved");
}

#[test]
fn at_max_keys_the_expired_go_first_then_the_least_used_and_never_the_refused() {
    let site = Site::with_policies("endpoint,limit,per\n/,3/min,header:K\n/brief,3/s,header:K\n")
        .set("store.max_keys", 4)
        .with_admin();
    let gateway = site.start();
    let user = |name: &str| gateway.get("/").with("K", name);
    assert_eq!([user("refused").admitted(4), user("busy").admitted(2), user("quiet").admitted(1)], [3, 2, 1]);
    assert_eq!(gateway.get("/brief").admitted(3), 3);
    site.advance(SECOND);
    assert_eq!([user("new").status(), user("quiet").send().standing().2 as u16], [200, 1]);
    (0..50).for_each(|number| assert_eq!(user(&number.to_string()).status(), 200));
    assert_eq!([user("refused").admitted(1), user("busy").admitted(3)], [0, 1]);
    assert_eq!(site.log_in(&gateway, "viewer").get("/admin/stats")["store"]["localKeys"], 4);
}

#[test]
fn when_nothing_can_go_new_keys_follow_on_failure_and_an_alert_fires() {
    for (mode, status) in [("open", 200), ("closed", 503)] {
        let site = Site::with_policies("limit,per\n1/min,header:K\n")
            .set("store.max_keys", 2)
            .set("store.on_failure", mode)
            .with_admin();
        let gateway = site.start();
        let user = |name: &str| gateway.get("/").with("K", name);
        assert_eq!([user("a").admitted(2), user("b").admitted(2)], [1, 1]);
        assert_eq!([user("c").status(), user("c").status(), user("a").status()], [status, status, 429]);
        let viewer = site.log_in(&gateway, "viewer");
        eventually(|| viewer.get("/admin/alerts").to_string().contains("store_full"));
    }
}
