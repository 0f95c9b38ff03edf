//! The listening sockets: a predecessor's, systemd's, or new ones.

use std::io;
use std::net::{SocketAddr, TcpListener};

use anyhow::Context;
use listenfd::ListenFd;
use socket2::{Domain, Socket, Type};

use crate::config::settings::Boot;

/// Long enough to hold the callers that arrive during a handover. The kernel may cap it.
const BACKLOG: i32 = 8192;

pub struct Listeners {
    pub public: TcpListener,
    pub admin: Option<TcpListener>,
}

impl Listeners {
    /// Uses those of `inherited` that have the right address. systemd's first socket is the public one, and its second
    /// the admin one, whatever their addresses.
    pub fn open(boot: &Boot, mut inherited: Vec<TcpListener>) -> anyhow::Result<Self> {
        let mut activated = ListenFd::from_env();
        let mut open = |position, address: SocketAddr, flag| -> anyhow::Result<TcpListener> {
            let inherited =
                inherited.extract_if(.., |listener| listener.local_addr().is_ok_and(|own| own == address)).next();
            let listener = match activated.take_tcp_listener(position)?.or(inherited) {
                Some(listener) => listener,
                None => bind(address)
                    .with_context(|| format!("cannot listen on {address} (choose another address with {flag})"))?,
            };
            listener.set_nonblocking(true)?;
            Ok(listener)
        };
        let public = open(0, boot.listen, "--listen")?;
        Ok(Self {
            public,
            admin: boot.admin.as_ref().map(|admin| open(1, admin.listen, "--admin-listen")).transpose()?,
        })
    }
}

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}
