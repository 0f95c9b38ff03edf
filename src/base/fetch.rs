//! The gateway's own occasional HTTP calls: key sets, webhooks and health probes.

use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use bytes::Bytes;
use http::{Request, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;

use super::invalid::{Fault, Parsed};
use super::tls::Trust;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: usize = 3;
const MAX_REPLY_BYTES: usize = 1 << 20;

/// Webhook addresses are secrets, so the error does not repeat the text.
pub fn parse_url(text: &str) -> Parsed<Uri> {
    let url = text.parse::<Uri>().ok().filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
    url.ok_or_else(|| Fault::TypeError.because("this is not an HTTP address", "start it with https:// or http://"))
}

/// POSTs `json` if there is any, else GETs and follows redirects. Anything but a timely 2xx is an error, which never
/// holds the address.
pub async fn fetch(url: &Uri, json: Option<Vec<u8>>, trust: &Trust) -> anyhow::Result<Bytes> {
    let tls = HttpsConnectorBuilder::new().with_tls_config(trust.client_config()?);
    let client = Client::builder(TokioExecutor::new()).build(tls.https_or_http().enable_http1().build());
    let (mut url, json) = (url.clone(), json.map(Bytes::from));
    let call = async {
        for _ in 0..=MAX_REDIRECTS {
            let reply = client.request(request(&url, json.clone())?).await?;
            if json.is_none() && reply.status().is_redirection() {
                let location = reply.headers().get(header::LOCATION).and_then(|value| value.to_str().ok());
                url =
                    location.and_then(|to| redirected(&url, to)).context("the server redirects to no safe address")?;
                continue;
            }
            ensure!(reply.status().is_success(), "the server answered {}", reply.status());
            let body = Limited::new(reply.into_body(), MAX_REPLY_BYTES).collect().await;
            return Ok(body.map_err(|error| anyhow!(error))?.to_bytes());
        }
        bail!("the server redirects more than {MAX_REDIRECTS} times")
    };
    tokio::time::timeout(TIMEOUT, call).await.context("no answer in time")?
}

fn request(url: &Uri, json: Option<Bytes>) -> http::Result<Request<Full<Bytes>>> {
    let request = match json {
        Some(_) => Request::post(url).header(header::CONTENT_TYPE, "application/json"),
        None => Request::get(url),
    };
    request.header(header::USER_AGENT, "gateway").body(json.unwrap_or_default().into())
}

/// Without TLS, a redirect may not leave the host, and it never gives TLS up.
fn redirected(from: &Uri, location: &str) -> Option<Uri> {
    let is_path = location.starts_with('/') && !location.starts_with("//");
    let origin = if is_path { format!("{}://{}", from.scheme()?, from.authority()?) } else { String::new() };
    let to = parse_url(&(origin + location)).ok()?;
    let stays = to.scheme() == from.scheme() && to.host() == from.host();
    (stays || to.scheme_str() == Some("https")).then_some(to)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_never_gives_up_tls() {
        let follow = |from: &str, to| redirected(&from.parse().unwrap(), to).map(|url| url.to_string());
        assert_eq!(follow("https://a.test/keys", "/v2?x").as_deref(), Some("https://a.test/v2?x"));
        assert_eq!(follow("http://a.test/keys", "https://b.test/").as_deref(), Some("https://b.test/"));
        assert_eq!(follow("https://a.test/keys", "http://a.test/keys"), None);
        assert_eq!(follow("http://a.test/keys", "http://b.test/keys"), None);
    }
}
