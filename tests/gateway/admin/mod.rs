//! The admin listener, and what the gateway keeps.

mod access;
mod bounds;
mod edits;
mod observing;
mod refusals;
mod revocations;
mod secrets;
mod users;
mod webhooks;

use crate::support::*;

const CLIENTS: &str = "api_key,client_name,tier\nacme-key,acme,basic\n";

fn site() -> Site {
    Site::new("").with_admin().file("clients.csv", CLIENTS)
}
