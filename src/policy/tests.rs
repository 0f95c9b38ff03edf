//! The index against a scan of every policy.

use proptest::prelude::*;

use super::*;
use crate::base::head::RequestHead;
use crate::identity::clients::Client;
use crate::identity::{Caller, networks};
use crate::reading::Readings;

fn any_policy() -> impl Strategy<Value = Policy> {
    let endpoint = prop::option::of(r"(/(a|b|:x|a\.\*|:x\.j|a\.\{x\})){0,3}(/\*|/)");
    let who = (prop::option::weighted(0.2, "ann|bob"), prop::option::weighted(0.3, 0..2u16));
    let network = prop::option::weighted(0.3, "10\\.0\\.[01]\\.1/(16|24|32)");
    let named = (prop::collection::vec("GET|POST", 0..2), prop::collection::vec("one|two", 0..2));
    (endpoint, who, network, named, "main|extra").prop_map(
        |(endpoint, (client, tier), network, (methods, hosts), layer)| {
            let matcher = Matcher {
                endpoint: endpoint.map(|text| Pattern::parse(&text, false).unwrap()),
                client: client.map(|name| Client::new(&name, None)),
                network: network.map(|text| networks::parse(&text).unwrap()),
                methods,
                hosts,
                tier,
                api_key: None,
            };
            Policy { matcher, layer, per: vec![Part::Client], ..Policy::default() }
        },
    )
}

fn keys_for(per: &str, target: &str, fields: &[(&str, &str)]) -> Result<(u64, u64), String> {
    let policies = Policies::new(vec![Policy { per: Part::parse_list(per).unwrap(), ..Policy::default() }]);
    let mut head = RequestHead::described("GET", target).unwrap();
    fields.iter().for_each(|(name, value)| head.add_field(name, value).unwrap());
    let caller = Caller::Anonymous;
    let facts =
        Facts { head: &head, address: [10, 0, 0, 1].into(), ipv6_prefix: 64, caller: &caller, body: Seen::Nothing };
    let choices = policies.select(&facts, &Readings::of(&head, false), |_, _| {});
    let rate = crate::limit::Rate::parse_list("1/s").unwrap()[0];
    let limit = Limit::new("test", crate::limit::Rule::new(Default::default(), rate, None));
    choices
        .map(|choices| choices[0].key(&limit))
        .map(|key| (key.subject, key.detail))
        .map_err(|stop| format!("{stop:?}"))
}

proptest! {
    #![proptest_config(crate::base::seeded())]

    #[test]
    fn the_index_picks_what_a_scan_picks(
        mut rows in prop::collection::vec(any_policy(), 0..40),
        (method, path, host) in ("GET|HEAD|POST", r"(/(a|b|c|a\.j|b\.j|a\.k)){0,3}/", "one|TWO:80|three"),
        (name, tier, third) in ("ann|bob", 0..2u16, 0..2u8),
    ) {
        (0..).zip(&mut rows).for_each(|(row, policy)| policy.id = format!("{row}"));
        let mut head = RequestHead::described(&method, &path).unwrap();
        head.add_field("Host", &host).unwrap();
        let client = Client::new(&name, Some(tier));
        let (caller, address) = (Caller::Range(&client), [10, 0, third, 1].into());
        let facts = Facts { head: &head, address, ipv6_prefix: 64, caller: &caller, body: Seen::Nothing };
        let readings = Readings::of(&head, false);
        let reading = Reading { path: &readings.paths[0], method: &head.method, is_preflight: false };

        let policies = Policies::new(rows.clone());
        let chosen = policies.select(&facts, &readings, |_, _| {}).unwrap();
        for layer in ["main", "extra"] {
            let on_path = |policy: &&Policy| policy.matcher.endpoint.as_ref().is_none_or(|own| own.matches(reading.path));
            let matching = rows.iter().filter(|policy| policy.layer == layer && policy.matcher.accepts(&facts, reading));
            let scanned = matching.filter(on_path).min_by_key(|policy| policy.precedence());
            let indexed = chosen.iter().find(|choice| choice.policy.layer == layer);
            prop_assert_eq!(indexed.map(|choice| &choice.policy.id), scanned.map(|policy| &policy.id));
        }
    }

    #[test]
    fn different_tuples_never_share_a_counter(one in ["[a+:]{0,2}", "[a+:]{0,2}", "[a+:]{0,2}"], other in ["[a+:]{0,2}", "[a+:]{0,2}", "[a+:]{0,2}"]) {
        let key = |[a, b, c]: &[String; 3]| keys_for("header:a+header:b+header:c", "/", &[("a", a), ("b", b), ("c", c)]);
        prop_assert_eq!(key(&one) == key(&other), one == other);
    }

    #[test]
    fn an_accepted_pattern_matches_its_own_shape(text in "[/a:{}*.%2]{0,10}") {
        if let Ok(pattern) = Pattern::parse(&text, false) {
            prop_assert!(pattern.matches(&pattern.shape()));
        }
    }
}

#[test]
fn scores_add_up() {
    let score = |endpoint: Option<&str>, network: Option<&str>| {
        let endpoint = endpoint.map(|text| Pattern::parse(text, false).unwrap());
        let network = network.map(|text| networks::parse(text).unwrap());
        Policy { matcher: Matcher { endpoint, network, ..Matcher::default() }, ..Policy::default() }.score()
    };
    assert_eq!([score(Some("/a"), None), score(Some("/a/:b/{c}"), None), score(Some("*"), None)], [1000, 480, 100]);
    assert_eq!([score(None, Some("10.0.0.1")), score(Some("/a/*"), Some("2001:db8::/32"))], [332, 408]);
}

#[test]
fn typed_values_ignore_case_padding_and_escapes() {
    assert_eq!(keys_for("query:u", "/?u=Ann+", &[]), keys_for("query:u", "/?x=1&u=%61nn&u=ann", &[]));
    assert_eq!(keys_for("cookie:u", "/", &[("Cookie", "uu=b; u=\"ANN\"")]), keys_for("query:u", "/?u=ann", &[]));
    assert!(keys_for("cookie:u", "/", &[("Cookie", "u=a"), ("Cookie", "u=b")]).unwrap_err().contains("Repeated"));
}
