use super::*;

fn try_login(gateway: &Gateway, user: &str, password: &str, code: &str) -> u16 {
    gateway.admin("POST", "/admin/login").json(json!({"username": user, "password": password, "totp": code})).status()
}

#[test]
fn users_sessions_tokens_and_used_codes_are_the_fleets_at_once() {
    let redis = Redis::start();
    let sites = sites::<2>(&redis);
    let gateways = sites.each_ref().map(Site::spawn);
    let seed = sites[0].add_user("ann", "admin");
    let code = totp(&seed, gateways[0].now());
    let mut statuses = at_once(2, |number| try_login(&gateways[number], "ann", PASSWORD, &code));
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 401]);

    let admin = sites[0].log_in(&gateways[1], "admin");
    let token = admin.at(&gateways[0]).lasting();
    let works =
        |who: &Operator| gateways.each_ref().map(|gateway| who.at(gateway).call("GET", "/admin/stats").status() == 200);
    admin.ok("POST", "/admin/logout", json!({}));
    assert_eq!([works(&admin), works(&token)], [[false; 2], [true; 2]]);
    assert_eq!(sites[1].run("admin remove admin").0, 0);
    assert_eq!(works(&token), [false; 2]);
}

#[test]
fn failed_logins_count_for_the_whole_fleet() {
    let redis = Redis::start();
    let sites = sites::<2>(&redis);
    let gateways = sites.each_ref().map(Site::spawn);
    let statuses: Vec<_> = (0..7).map(|number| try_login(&gateways[number % 2], "ann", "wrong", "")).collect();
    assert_eq!(statuses, [401, 401, 401, 401, 401, 429, 429]);
}

#[test]
fn any_gateways_link_makes_the_first_user_through_any_other_and_then_all_links_end() {
    let redis = Redis::start();
    let sites = sites::<2>(&redis);
    let gateways = sites.each_ref().map(Site::spawn);
    let set_up = |through: usize, link: usize, code: &str| {
        let body = json!({"token": gateways[link].setup_secret, "username": "ann", "password": PASSWORD, "totp": code});
        gateways[through].admin("POST", "/admin/setup").json(body).send()
    };
    let seed = set_up(1, 0, "").json()["secret"].as_str().unwrap().to_owned();
    assert_eq!(set_up(0, 0, &totp(&seed, gateways[0].now())).status(), 200);
    assert_eq!([set_up(1, 1, "").status(), set_up(1, 0, "").status()], [401, 401]);
}

#[test]
fn a_gateway_that_joins_brings_its_users_and_state_and_overwrites_nothing() {
    let redis = Redis::start();
    let [founder, joiner] = sites(&redis);
    let settings = joiner.read("gateway.toml");
    joiner.replace("gateway.toml", "[fleet]\nname = \"edge-1\"", "");
    let joiner = joiner.on(None);
    let [_, own_seed, _] = ["shared", "own", "removed"].map(|name| joiner.add_user(name, "admin"));
    let mut alone = joiner.spawn();
    assert_eq!(alone.get("/filed").forwarded_for("192.0.2.1").admitted(3), 3);
    joiner.log_in(&alone, "operator").ok("POST", "/admin/blocks", json!({"source": "192.0.2.9"}));
    alone.terminate();

    let (here, [shared_seed, _]) =
        (founder.spawn(), ["shared", "removed"].map(|name| founder.add_user(name, "viewer")));
    assert_eq!(founder.run("admin remove removed").0, 0);
    joiner.write("gateway.toml", settings);
    let there = joiner.spawn();
    let users = founder.run("admin list").1;
    assert!(users.contains("own") && !users.contains("removed"), "{users}");
    assert_eq!(Operator::logged_in(&there, "shared", &shared_seed).get("/admin/session")["role"], "viewer");
    let admin = Operator::logged_in(&here, "own", &own_seed);
    eventually(|| admin.get("/admin/usage?client=192.0.2.1")["totals"]["allowed"] == 3);
    assert_eq!(here.get("/").forwarded_for("192.0.2.9").status(), 403);
    // On leaving, a gateway has the fleet's users.
    eventually(|| founder.read("state/admins.json").contains("\"own\""));
}
