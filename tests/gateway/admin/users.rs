//! Users and tokens, changed through the API.

use super::site;
use crate::support::*;

fn add(admin: &Operator, gateway: &Gateway, name: &str) -> Operator {
    let made = admin.ok("POST", "/admin/users", json!({"name": name, "role": "admin", "password": PASSWORD}));
    Operator::logged_in(gateway, name, made["enrolment"]["secret"].as_str().unwrap())
}

#[test]
fn a_lower_role_or_a_new_password_ends_what_the_user_could_do() {
    let site = site();
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    let ann = add(&admin, &gateway, "ann");
    let token = ann.lasting();
    admin.ok("PATCH", "/admin/users/ann", json!({"role": "viewer"}));
    assert_eq!([&ann, &token].map(|who| who.call("GET", "/admin/users").status()), [403, 401]);
    let reset = admin.ok("PATCH", "/admin/users/ann", json!({"password": PASSWORD, "reason": "lost phone"}));
    assert_eq!(ann.call("GET", "/admin/stats").status(), 401);
    let ann = Operator::logged_in(&gateway, "ann", reset["enrolment"]["secret"].as_str().unwrap());
    assert_eq!(ann.get("/admin/session")["role"], "viewer");
    assert_eq!(admin.get("/admin/audit?search=user.reset")["entries"][0]["reason"], "lost phone");
    assert!(!site.everything_in("state").contains(PASSWORD));
}

#[test]
fn neither_a_token_nor_the_user_themselves_can_change_an_account() {
    let site = site();
    let gateway = site.start();
    let admin = site.log_in(&gateway, "admin");
    let (token, new) = (admin.lasting(), json!({"name": "ann", "role": "admin", "password": PASSWORD}));
    let route = format!("/admin/tokens/{}", admin.get("/admin/tokens")["tokens"][0]["id"].as_str().unwrap());
    assert_eq!(token.send("POST", "/admin/users", new).status(), 409);
    assert_eq!(token.send("PATCH", &route, json!({"duration": "1y"})).status(), 409);
    assert_eq!(admin.call("DELETE", "/admin/users/admin").status(), 409);
    assert_eq!(admin.get("/admin/users")["users"], json!([{"name": "admin", "role": "admin"}]));

    admin.ok("PATCH", &route, json!({"duration": "1min"}));
    site.advance(MINUTE);
    assert_eq!(token.call("GET", "/admin/stats").status(), 401);
}

#[test]
fn a_user_added_at_one_gateway_of_a_fleet_logs_in_at_another() {
    let redis = Redis::start();
    let sites = ["a", "b"]
        .map(|name| site().on(Some(&redis)).set("fleet.name", name).variable("GATEWAY_MASTER_KEY", &"01".repeat(32)));
    let [first, second] = sites.each_ref().map(Site::start);
    let admin = sites[0].log_in(&first, "admin");
    let ann = add(&admin, &second, "ann");
    admin.ok("DELETE", "/admin/users/ann", json!({}));
    eventually(|| ann.call("GET", "/admin/stats").status() == 401);
}

#[test]
fn two_dashboards_on_one_host_have_a_cookie_each() {
    let sites = [site(), site()];
    let gateways = sites.each_ref().map(Site::start);
    let call = |one: &Gateway, method, route| one.admin(method, route).with("Host", one.admin_address.unwrap());
    let mut jar = std::collections::BTreeMap::new();
    for (site, gateway) in sites.iter().zip(&gateways) {
        let code = totp(&site.add_user("ann", "admin"), gateway.now());
        let reply = call(gateway, "POST", "/admin/login")
            .json(json!({"username": "ann", "password": PASSWORD, "totp": code}))
            .send();
        for cookie in reply.all("Set-Cookie").into_iter().filter_map(|field| field.split(';').next()) {
            jar.insert(cookie.split('=').next().unwrap().to_owned(), cookie.to_owned());
        }
    }
    let cookies = jar.into_values().collect::<Vec<_>>().join("; ");
    assert_eq!(
        gateways.each_ref().map(|one| call(one, "GET", "/admin/stats").with("Cookie", &cookies).status()),
        [200; 2]
    );
}
