//! The gateway's own occasional HTTP calls: key sets, webhooks and health probes.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use http::{Request, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;

use super::invalid::{Fault, Parsed};
use super::tls::Trust;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REPLY_BYTES: usize = 1 << 20;

/// Webhook addresses are secrets, so the error does not repeat the text.
pub fn parse_url(text: &str) -> Parsed<Uri> {
    let url = text.parse::<Uri>().ok().filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
    url.ok_or_else(|| Fault::TypeError.because("this is not an HTTP address", "start it with https:// or http://"))
}

/// POSTs `json` if there is any, else GETs. Anything but a timely 2xx is an error, which never holds the address.
pub async fn fetch(url: &Uri, json: Option<Vec<u8>>, trust: &Trust) -> anyhow::Result<Bytes> {
    let tls = HttpsConnectorBuilder::new().with_tls_config(trust.client_config()?);
    let client = Client::builder(TokioExecutor::new()).build(tls.https_or_http().enable_http1().build());
    let request = match json {
        Some(_) => Request::post(url).header(header::CONTENT_TYPE, "application/json"),
        None => Request::get(url),
    };
    let request = request.header(header::USER_AGENT, "gateway").body(Full::<Bytes>::from(json.unwrap_or_default()))?;
    let call = async {
        let reply = client.request(request).await?;
        ensure!(reply.status().is_success(), "the server answered {}", reply.status());
        let body = Limited::new(reply.into_body(), MAX_REPLY_BYTES).collect().await;
        Ok(body.map_err(|error| anyhow!(error))?.to_bytes())
    };
    tokio::time::timeout(TIMEOUT, call).await.context("no answer in time")?
}
