//! A logged-in admin user.

use std::net::SocketAddr;
use std::process::Command;

use super::{Call, Gateway, Message, Site, Value, json, run};

pub const PASSWORD: &str = "a long test password";

/// The code for `now`, from `oathtool` rather than from our own library.
pub fn totp(seed: &str, now: u64) -> String {
    run(Command::new("oathtool").args(["--totp", "--base32", "--now", &format!("@{}", now / 1000), seed]), b"")
        .1
        .trim()
        .to_owned()
}

pub struct Operator {
    pub address: SocketAddr,
    pub token: String,
}

impl Site {
    /// Returns the user's TOTP seed.
    pub fn add_user(&self, name: &str, role: &str) -> String {
        let (code, uri) = run(
            &mut self.command(&format!("admin add-user {name} --role {role} --password-stdin")),
            PASSWORD.as_bytes(),
        );
        assert!(code == 0 && uri.starts_with("otpauth://totp/"), "{uri}");
        uri.split_once("secret=").unwrap().1.split(['&', '\n']).next().unwrap().to_owned()
    }

    /// Makes a user named after `role`, and logs in.
    pub fn log_in(&self, gateway: &Gateway, role: &str) -> Operator {
        Operator::logged_in(gateway, role, &self.add_user(role, role))
    }
}

impl Operator {
    #[track_caller]
    pub fn logged_in(gateway: &Gateway, name: &str, seed: &str) -> Self {
        let login = json!({"username": name, "password": PASSWORD, "totp": totp(seed, gateway.now())});
        let reply = gateway.admin("POST", "/admin/login").json(login).send();
        assert_eq!(reply.status(), 200, "{}", reply.text());
        Self { address: gateway.admin_address.unwrap(), token: reply.json()["token"].as_str().unwrap().to_owned() }
    }

    pub fn call(&self, method: &str, target: &str) -> Call {
        Call::new(self.address, method, target).bearer(&self.token)
    }

    pub fn send(&self, method: &str, target: &str, body: Value) -> Message {
        self.call(method, target).json(body).send()
    }

    /// The body of a reply that must be a 200.
    #[track_caller]
    pub fn ok(&self, method: &str, target: &str, body: Value) -> Value {
        let reply = if method == "GET" { self.call(method, target).send() } else { self.send(method, target, body) };
        assert_eq!(reply.status(), 200, "{}", reply.text());
        reply.json()
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Value {
        self.ok("GET", target, Value::Null)
    }

    #[track_caller]
    pub fn reload(&self) {
        self.ok("POST", "/admin/policies/reload", json!({}));
    }

    /// An automation token, which outlives restarts and long jumps of the clock.
    pub fn lasting(&self) -> Self {
        let issued = self.ok("POST", "/admin/tokens", json!({"name": "tests", "role": "admin", "duration": "1y"}));
        Self { address: self.address, token: issued["token"].as_str().unwrap().to_owned() }
    }

    pub fn at(&self, gateway: &Gateway) -> Self {
        Self { address: gateway.admin_address.unwrap(), token: self.token.clone() }
    }
}
