//! Each algorithm against a model that is too simple to be wrong.

use proptest::prelude::*;
use strum::VariantArray;

use super::*;
use crate::base::clock::{DAY, MINUTE};
use crate::base::dates;

const START: u64 = 1_800_000_000_000;

fn rule(algorithm: Algorithm, limit: u64, window: u64, burst: Option<u64>) -> Rule {
    Rule::new(algorithm, Rate { limit, window: Window::Millis(window) }, burst)
}

fn take(counter: &mut Counter, rule: &Rule, now: u64, cost: u64) -> Standing {
    let standing = counter.assess(rule, now, cost);
    if standing.fits {
        counter.charge(rule, now, cost);
    }
    standing
}

/// Times and costs of requests, in bursts and lulls.
fn traffic(longest_gap: u64) -> impl Strategy<Value = Vec<(u64, u64)>> {
    let gap = prop_oneof![8 => 0..3u64, 3 => 0..longest_gap / 20, 1 => 0..longest_gap];
    prop::collection::vec((gap, 1..4u64), 1..400).prop_map(|steps| {
        let advance = |now: &mut u64, (gap, cost)| {
            *now += gap;
            Some((*now, cost))
        };
        steps.into_iter().scan(START, advance).collect()
    })
}

fn units_within(admitted: &[(u64, u64)], now: u64, span: u64) -> u64 {
    admitted.iter().filter(|(at, _)| at + span > now).map(|(_, cost)| cost).sum()
}

proptest! {
    #![proptest_config(crate::base::seeded())]

    #[test]
    fn sliding_window_is_never_over_and_barely_under(limit in 0..300u64, window in 10..9000u64, requests in traffic(900)) {
        let rule = rule(Algorithm::SlidingWindow, limit, window, None);
        let slack = if limit <= 128 { 0 } else { window / 100 };
        let (mut counter, mut admitted) = (Counter::default(), Vec::new());
        for (now, cost) in requests {
            if take(&mut counter, &rule, now, cost).fits {
                admitted.push((now, cost));
                prop_assert!(units_within(&admitted, now, window) <= limit);
            } else {
                prop_assert!(units_within(&admitted, now, window + slack) + cost > limit);
            }
        }
    }

    #[test]
    fn fixed_window_opens_at_the_first_request(limit in 0..30u64, window in 10..900u64, requests in traffic(900)) {
        let rule = rule(Algorithm::FixedWindow, limit, window, None);
        let (mut counter, mut opened, mut used) = (Counter::default(), 0, 0);
        for (now, cost) in requests {
            if used == 0 || now >= opened + window {
                (opened, used) = (now, 0);
            }
            let fits = used + cost <= limit;
            used += if fits { cost } else { 0 };
            prop_assert_eq!(take(&mut counter, &rule, now, cost).fits, fits);
        }
    }

    #[test]
    fn token_bucket_refills_evenly(limit in 1..30u64, window in 10..900u64, burst in 1..40u64, requests in traffic(900)) {
        let rule = rule(Algorithm::TokenBucket, limit, window, Some(burst));
        // Tokens are counted in parts of 1/window.
        let (mut counter, mut tokens, mut then) = (Counter::default(), burst * window, START);
        for (now, cost) in requests {
            tokens = (tokens + (now - then) * limit).min(burst * window);
            then = now;
            let fits = tokens >= cost * window;
            tokens -= if fits { cost * window } else { 0 };
            prop_assert_eq!(take(&mut counter, &rule, now, cost).fits, fits);
        }
    }

    #[test]
    fn token_bucket_refunds_never_let_it_overflow(burst in 1..6u64, requests in traffic(900), lag in 1..5usize) {
        let rule = rule(Algorithm::TokenBucket, 1, 50, Some(burst));
        let (mut counter, mut kept, mut held) = (Counter::default(), Vec::new(), Vec::new());
        for (now, kind) in requests {
            if held.len() >= lag {
                counter.refund(&rule, now, held.remove(0), 1);
            }
            if take(&mut counter, &rule, now, 1).fits {
                if kind == 1 { held.push(now) } else { kept.push(now) }
            }
        }
        for (first, start) in kept.iter().enumerate() {
            for (count, end) in (1..).zip(&kept[first..]) {
                prop_assert!(count * 50 <= burst * 50 + end - start);
            }
        }
    }

    #[test]
    fn leaky_bucket_paces_and_caps_the_queue(gap in 10..90u64, burst in 0..9u64, requests in traffic(900)) {
        let rule = rule(Algorithm::LeakyBucket, 3, 3 * gap, Some(burst));
        let (mut counter, mut next_turn) = (Counter::default(), 0);
        for (now, _) in requests {
            let turn = now.max(next_turn);
            let standing = take(&mut counter, &rule, now, 1);
            prop_assert_eq!(standing.fits, turn - now <= burst * gap);
            if standing.fits {
                prop_assert_eq!(now + standing.wait, turn);
                next_turn = turn + gap;
            }
        }
    }

    #[test]
    fn concurrency_caps_requests_in_flight(limit in 1..200u64, requests in traffic(40)) {
        let rule = rule(Algorithm::Concurrency, limit, 0, None);
        let (mut counter, mut flying) = (Counter::default(), Vec::new());
        for (now, kind) in requests {
            if kind == 1 && !flying.is_empty() {
                counter.refund(&rule, now, flying.swap_remove(now as usize % flying.len()), 1);
            } else {
                let fits = (flying.len() as u64) < limit;
                prop_assert_eq!(take(&mut counter, &rule, now, 1).fits, fits);
                flying.extend(fits.then_some(now));
            }
        }
    }

    #[test]
    fn the_wait_is_the_first_moment_that_fits(kind in 0..4usize, limit in 3..200u64, requests in traffic(300)) {
        let rule = rule(Algorithm::VARIANTS[kind], limit, 700, None);
        let mut counter = Counter::default();
        for (now, cost) in requests {
            let Standing { fits, wait, .. } = take(&mut counter, &rule, now, cost);
            prop_assert!(fits || counter.assess(&rule, now + wait, cost).fits);
            prop_assert!(fits || !counter.assess(&rule, now + wait - 1, cost).fits);
        }
    }

    #[test]
    fn a_backward_clock_grants_nothing(kind in 0..5usize, limit in 1..20u64, back in 1..DAY) {
        let rule = rule(Algorithm::VARIANTS[kind], limit, MINUTE, None);
        let mut counter = Counter::default();
        let times = (0..60).map(|step| if step % 2 == 0 { START } else { START - back });
        let admitted = times.filter(|now| take(&mut counter, &rule, *now, 1).fits).count();
        prop_assert_eq!(admitted as u64, rule.capacity);
    }

    #[test]
    fn rates_read_back(limit in 0..=MAX_LIMIT, window in 10..366 * DAY) {
        let rates = vec![Rate { limit, window: Window::Millis(window) }];
        prop_assert_eq!(Rate::parse_list(&rates[0].to_string()), Ok(rates));
    }

    #[test]
    fn accepted_rates_are_in_range(text in "([0-9,.é-]{0,4} ?/? ?[0-9]{0,3}(s|ms|min|month|x|) ?){1,3}") {
        for rate in Rate::parse_list(&text).unwrap_or_default() {
            prop_assert!(rate.limit <= MAX_LIMIT && rate.window.millis() >= 10);
        }
    }
}

#[test]
fn a_log_stays_under_four_kibibytes() {
    for limit in [100, 1_000_000] {
        let rule = rule(Algorithm::SlidingWindow, limit, MINUTE, None);
        let mut counter = Counter::default();
        for step in 0..200_000 {
            counter.charge(&rule, START + step, 1);
            assert!(counter.entries.capacity() * size_of::<Entry>() < 4000);
        }
    }
}

#[test]
fn a_monthly_fixed_window_follows_the_calendar() {
    let rule = Rule::new(Algorithm::FixedWindow, Rate::parse_list("1/month").unwrap()[0], None);
    let at = |text| dates::parse(text).unwrap();
    let mut counter = Counter::default();
    assert!(take(&mut counter, &rule, at("2028-02-27"), 1).fits);
    assert_eq!(take(&mut counter, &rule, at("2028-02-28"), 1).wait, 2 * DAY);
    assert!(take(&mut counter, &rule, at("2028-03-01"), 1).fits);
}

#[test]
fn rate_lists_take_the_usual_spellings() {
    let rates = Rate::parse_list("1,000 per day, 10r/s; 50 / 10 seconds").unwrap();
    assert_eq!(rates.iter().map(Rate::to_string).collect::<Vec<_>>(), ["10/second", "50/10s", "1000/day"]);
}
