//! `builtin:echo`: a real server on loopback that describes each request it gets, for trying the gateway out.

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};

use bytes::Bytes;
use http::{Request, Response, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::{Map, Value, json};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::listen::accept_with_backoff;
use crate::base::head::MAX_FIELDS;

const SHOWN_BODY_BYTES: usize = 64 << 10;

/// It serves until the handle is dropped.
pub async fn start() -> std::io::Result<(SocketAddr, AbortOnDropHandle<()>)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    Ok((listener.local_addr()?, AbortOnDropHandle::new(tokio::spawn(serve(listener)))))
}

async fn serve(listener: TcpListener) {
    loop {
        let (stream, _) = accept_with_backoff(&listener).await;
        let _ = stream.set_nodelay(true);
        let mut server = http1::Builder::new();
        server.max_headers(2 * MAX_FIELDS).max_buf_size(2 << 20);
        tokio::spawn(server.serve_connection(TokioIo::new(stream), service_fn(describe)));
    }
}

async fn describe(request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
    let (head, mut body) = request.into_parts();
    let (mut shown, mut length) = (Vec::new(), 0);
    while let Some(Ok(frame)) = body.frame().await {
        let data = frame.into_data().unwrap_or_default();
        length += data.len();
        shown.extend(data.iter().take(SHOWN_BODY_BYTES - shown.len()));
    }
    let joined = |name| {
        head.headers
            .get_all(name)
            .iter()
            .map(|value| String::from_utf8_lossy(value.as_bytes()))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let headers: Map<String, Value> = head.headers.keys().map(|name| (name.to_string(), joined(name).into())).collect();
    let description = json!({
        "method": head.method.as_str(),
        "path": head.uri.to_string(),
        "headers": headers,
        "body": String::from_utf8_lossy(&shown),
        "body_bytes": length,
    });
    let mut reply = Response::new(Full::from(format!("{description}\n")));
    reply.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static("application/json"));
    Ok(reply)
}
