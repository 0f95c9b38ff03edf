//! `gateway health`, for images that have no curl.

use std::io::Write;

use crate::base::fetch::{fetch, parse_url};
use crate::base::tls::Trust;
use crate::daemon::control_runtime;

pub fn run(url: &str, out: &mut impl Write) -> anyhow::Result<()> {
    // Any other path would be forwarded, and counted.
    let url = if parse_url(url)?.path() == "/" { &format!("{}/health", url.trim_end_matches('/')) } else { url };
    let body = control_runtime()?.block_on(fetch(&parse_url(url)?, None, &Trust::default()))?;
    Ok(writeln!(out, "{}", super::table::printable(String::from_utf8_lossy(&body).trim()))?)
}
