//! The gateway's own occasional HTTP calls: key sets, webhooks and health probes.

use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow, bail};
use base64::prelude::*;
use bytes::Bytes;
use http::{HeaderMap, Request, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;

use super::invalid::{Fault, Parsed};
use super::tls::Trust;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: usize = 3;
const MAX_REPLY_BYTES: usize = 1 << 20;

/// An answer that is no success.
#[derive(Debug, thiserror::Error)]
#[error("the server answered {status}")]
pub struct Declined {
    pub status: StatusCode,
    pub retry_after: Option<Duration>,
}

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
            if !reply.status().is_success() {
                bail!(Declined { status: reply.status(), retry_after: retry_after(reply.headers()) });
            }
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
    let mut request = request.header(header::USER_AGENT, "gateway");
    if let Some((credentials, _)) = url.authority().and_then(|authority| authority.as_str().rsplit_once('@')) {
        let mut credentials: Vec<u8> = percent_encoding::percent_decode_str(credentials).collect();
        credentials.extend((!credentials.contains(&b':')).then_some(b':'));
        request = request.header(header::AUTHORIZATION, format!("Basic {}", BASE64_STANDARD.encode(credentials)));
    }
    request.body(json.unwrap_or_default().into())
}

/// Seconds, which Discord gives with a fraction, or a date.
fn retry_after(fields: &HeaderMap) -> Option<Duration> {
    let text = fields.get(header::RETRY_AFTER)?.to_str().ok()?.trim();
    let until_date = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).or_else(until_date)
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
