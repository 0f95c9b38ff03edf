//! Policy selection and each algorithm, apart from any I/O: `cargo bench --bench micro`.

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use gateway::base::head::RequestHead;
use gateway::identity::Caller;
use gateway::limit::{Algorithm, Counter, Rate, Rule};
use gateway::policy::{Facts, Matcher, Part, Pattern, Policies, Policy, Seen};
use gateway::reading::Readings;
use strum::VariantArray;

fn algorithms(criterion: &mut Criterion) {
    for &algorithm in Algorithm::VARIANTS {
        let rule = Rule::new(algorithm, Rate::parse_list("1000000/min").unwrap()[0], None);
        let (mut counter, mut now) = (Counter::default(), 1_800_000_000_000);
        criterion.bench_function(algorithm.name(), |bencher| {
            bencher.iter(|| {
                now += 7;
                counter.assess(black_box(&rule), now, 1).fits.then(|| counter.charge(&rule, now, 1))
            });
        });
    }
}

fn selection(criterion: &mut Criterion) {
    let policy = |number| {
        let endpoint = Pattern::parse(&format!("/api/r{number}/:id"), false).ok();
        Policy { matcher: Matcher { endpoint, ..Matcher::default() }, per: vec![Part::Ip], ..Policy::default() }
    };
    let (head, caller) = (RequestHead::described("GET", "/api/r0/42").unwrap(), Caller::Anonymous);
    let address = [192, 0, 2, 1].into();
    let facts = Facts { head: &head, address, ipv6_prefix: 64, caller: &caller, body: Seen::Nothing };
    for count in [1, 10_000] {
        let policies = Policies::new((0..count).map(policy));
        criterion.bench_function(&format!("select_among_{count}"), |bencher| {
            bencher.iter(|| policies.select(&facts, &Readings::of(black_box(&head), false), |_, _| {}).unwrap().len());
        });
    }
}

criterion_group!(benches, algorithms, selection);
criterion_main!(benches);
