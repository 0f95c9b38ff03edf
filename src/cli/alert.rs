//! `gateway test-alert`.

use std::io::Write;

use anyhow::Context;

use super::{Files, author};
use crate::base::clock::Clock;
use crate::daemon::control_runtime;
use crate::observe::webhook;

pub fn run(files: &Files, out: &mut impl Write) -> anyhow::Result<()> {
    let (snapshot, author) = (files.load()?, author());
    let target = snapshot.settings.alerts.webhook.as_ref().context("there is no webhook; set alerts.webhook")?;
    let sending = webhook::send_test(target, &author, Clock::system().now());
    control_runtime()?.block_on(sending).context("the webhook did not take the alert")?;
    Ok(writeln!(out, "The webhook took a test alert in the {} format.", <&str>::from(target.format))?)
}
