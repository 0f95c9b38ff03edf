//! The admin listener's connections.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::http::HeaderValue;
use axum::middleware::map_response;
use axum::response::Response;
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::{App, dashboard, routes};
use crate::base::tls::Reloading;
use crate::proxy::accept_with_backoff;

const MAX_CONNECTIONS: usize = 512;
const HEADER_TIMEOUT: Duration = Duration::from_secs(20);
/// Ends a connection whose client has stopped reading.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(600);

const SAFETY_FIELDS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// Dropping the future ends its connections too.
pub async fn serve(app: App, listener: TcpListener, tls: Option<Arc<Reloading<ServerConfig>>>) {
    let router = routes::router(app).merge(dashboard::router()).layer(map_response(add_safety_fields));
    let mut connections = JoinSet::new();
    loop {
        let (stream, peer) = accept_with_backoff(&listener).await;
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS || stream.set_nodelay(true).is_err() {
            continue;
        }
        let (router, peer, tls) = (router.clone(), peer.ip().to_canonical(), tls.as_ref().map(|tls| tls.current()));
        connections.spawn(async move {
            let Some(tls) = tls else { return serve_connection(router, peer, stream).await };
            if let Ok(Ok(secured)) = timeout(HEADER_TIMEOUT, TlsAcceptor::from(tls).accept(stream)).await {
                serve_connection(router, peer, secured).await;
            }
        });
    }
}

async fn serve_connection(router: Router, peer: IpAddr, socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
    let service = TowerToHyperService::new(router.layer(Extension(peer)));
    let mut connection = std::pin::pin!(server.serve_connection(TokioIo::new(socket), service));
    if timeout(CONNECTION_LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(HEADER_TIMEOUT, connection).await;
    }
}

async fn add_safety_fields(mut response: Response) -> Response {
    for (name, value) in SAFETY_FIELDS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
