//! The start of a client connection: PROXY protocol, connection limits, TLS, and which HTTP it speaks.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;

use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::client::Peer;
use super::gate::Pass;
use super::lifecycle::Phase;
use super::wire::Wire;
use super::worker::Worker;
use super::{http1, http2, proxy_protocol};
use crate::base::tls::HTTP2;
use crate::identity::address;
use crate::pipeline::{Code, Refusal};

const TOO_MANY: Refusal = Refusal::new(Code::UpstreamUnavailable, "Too many connections").with_status(503);
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

struct Opened<'a> {
    wire: Wire,
    peer: Peer,
    speaks: Speaks,
    _pass: Option<Pass<'a>>,
}

enum Speaks {
    Http1,
    Http2,
    /// It is over a limit, and is told so in HTTP/1.1.
    Unwelcome,
}

pub async fn serve(worker: &Rc<Worker>, stream: TcpStream, address: IpAddr, is_over_limit: bool) {
    let proxy = &worker.proxy;
    // Boxed, so that a connection that stays for hours does not carry the memory of its handshake.
    let opening = Box::pin(async {
        let opened =
            tokio::time::timeout(proxy.settings().header_timeout, open(worker, stream, address, is_over_limit));
        tokio::select! {
            biased;
            opened = opened => opened.ok()?.ok(),
            () = proxy.lifecycle.reached(Phase::Closing) => None,
        }
    });
    let Some(Opened { wire, peer, speaks, _pass }) = opening.await else { return };
    match speaks {
        Speaks::Http1 => http1::serve(worker, peer, wire).await,
        Speaks::Http2 => Box::pin(http2::serve(worker, peer, wire)).await,
        Speaks::Unwelcome => Box::pin(http1::turn_away(worker, wire, &TOO_MANY)).await,
    }
}

async fn open(worker: &Worker, stream: TcpStream, mut address: IpAddr, is_over_limit: bool) -> io::Result<Opened<'_>> {
    let proxy = &worker.proxy;
    stream.set_nodelay(true)?;
    let mut wire = Wire::new(Box::new(stream));
    let trusts = |address| worker.snapshot().settings.address.trusts(address);
    if proxy.settings().proxy_protocol && !is_over_limit && trusts(address) {
        address = proxy_protocol::read(&wire).await?.unwrap_or(address);
    }
    // Everyone behind a trusted proxy shares its address.
    let counted =
        (!trusts(address)).then(|| address::counted(address, worker.snapshot().settings.address.ipv6_prefix).addr());
    let pass = counted.map(|counted| proxy.gate.admit(counted, proxy.settings().max_connections_per_address));
    let is_welcome = !is_over_limit && !matches!(pass, Some(None));
    if !is_welcome {
        proxy.observer.metrics.connections_refused.inc();
    }
    let speaks = match &proxy.tls {
        // A handshake just to say no is what a flood would want.
        Some(_) if !is_welcome => return Err(io::ErrorKind::ConnectionRefused.into()),
        None if !is_welcome => Speaks::Unwelcome,
        Some(tls) => {
            let secured = TlsAcceptor::from(tls.current()).accept(wire).await?;
            let speaks = if secured.get_ref().1.alpn_protocol() == Some(HTTP2) { Speaks::Http2 } else { Speaks::Http1 };
            wire = Wire::new(Box::new(secured));
            speaks
        }
        None => {
            while HTTP2_PREFACE[..HTTP2_PREFACE.len() - 1].starts_with(&wire.line().early) {
                wire.read_ahead().await?;
            }
            if wire.line().early.starts_with(HTTP2_PREFACE) { Speaks::Http2 } else { Speaks::Http1 }
        }
    };
    Ok(Opened { wire, peer: Peer::new(address, proxy.tls.is_some()), speaks, _pass: pass.flatten() })
}
