//! The admin listener, and what the gateway keeps.

mod access;
mod edits;
mod observing;
mod revocations;
mod secrets;

use crate::support::*;

const CLIENTS: &str = "api_key,client_name,tier\nacme-key,acme,basic\n";

fn site() -> Site {
    Site::new("").with_admin().file("clients.csv", CLIENTS)
}
