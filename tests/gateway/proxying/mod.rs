//! A backend and its clients cannot tell that the gateway is there.

mod bounds;
mod decision_mode;
mod encryption;
mod envoy;
mod http2;
mod isolation;
mod lifecycle;
mod oddities;
mod streams;
mod transparency;
mod upstream;

use std::process::Command;

use crate::support::*;

fn curl(words: &str, url: &str) -> (i32, String) {
    run(
        Command::new("curl")
            .args(["-q", "--silent", "--show-error", "--noproxy", "*", "--max-time", "30"])
            .args(words.split_whitespace())
            .arg(url),
        b"",
    )
}

/// A backend that gives every request the same reply.
fn answering(reply: &'static str) -> Backend {
    Backend::scripted(move |connection| connection.message().inspect(|_| _ = connection.send(reply)))
}
