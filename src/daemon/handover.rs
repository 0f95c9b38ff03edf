//! One process at a time owns the state folder. A new one with the same address takes over from the old.
//!
//! The newcomer connects to a socket in the folder and is sent the listeners, so the port never closes. When it
//! answers that it is ready, the old process stops accepting, saves its counters and unlocks the folder. The requests
//! that it still has are then counted and settled by the newcomer.

use std::fs::{File, TryLockError};
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::TcpListener;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};

use super::listeners::Listeners;
use super::sockets::FolderSocket;
use crate::base::files;
use crate::config::settings::Boot;

/// The version of this exchange, and the only byte that either side sends.
const GREETING: u8 = 1;
const REPLY_TIMEOUT: Duration = Duration::from_secs(5);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(60);

/// Holds the folder's lock until it is dropped.
pub struct StateFolder {
    pub path: PathBuf,
    door: Option<UnixListener>,
    _locked: File,
}

/// Without a usable folder the gateway runs all the same, and keeps nothing.
pub async fn claim(boot: &Boot) -> anyhow::Result<(Option<StateFolder>, Listeners)> {
    let opened = boot.state_dir.as_ref().and_then(|path| {
        let folder = files::create_folder(path).and_then(|()| File::open(path));
        let complain =
            |error| tracing::error!("nothing will be saved, because {} cannot be used: {error}", path.display());
        Some((path, folder.map_err(complain).ok()?))
    });
    let Some((path, folder)) = opened else { return Ok((None, Listeners::open(boot, Vec::new())?)) };
    let (socket, started, mut listeners) = (FolderSocket::locate(path, "handover.sock")?, Instant::now(), None);
    // A file system that cannot lock gives another error, and then we go on without.
    while matches!(folder.try_lock(), Err(TryLockError::WouldBlock)) {
        if listeners.is_none()
            && let Ok(Ok((predecessor, inherited))) = timeout(REPLY_TIMEOUT, greet(&socket.path)).await
        {
            listeners = Some(take_over(boot, path, predecessor, inherited).await?);
        }
        if started.elapsed() > if listeners.is_some() { RELEASE_TIMEOUT } else { 2 * REPLY_TIMEOUT } {
            bail!("another process holds {}; stop it, or give this gateway its own state_dir", path.display());
        }
        sleep(Duration::from_millis(2)).await;
    }
    let listeners = listeners.map_or_else(|| Listeners::open(boot, Vec::new()), Ok)?;
    files::remove_staged(path);
    let door =
        socket.listen().map_err(|error| tracing::warn!("no new process will be able to take over: {error}")).ok();
    Ok((Some(StateFolder { path: path.clone(), door, _locked: folder }), listeners))
}

async fn take_over(
    boot: &Boot,
    path: &Path,
    mut predecessor: UnixStream,
    inherited: Vec<TcpListener>,
) -> anyhow::Result<Listeners> {
    // One that is draining has no listeners left to compare.
    if let Some(theirs) = inherited.first().map(TcpListener::local_addr).transpose()? {
        ensure!(
            theirs == boot.listen,
            "the state folder {} is in use by the gateway on {theirs}; give this one its own with state_dir or --state-dir",
            path.display()
        );
    }
    let listeners = Listeners::open(boot, inherited)?;
    tracing::info!("taking over from the running gateway");
    // If it has just exited, the lock is free anyway.
    let _ = predecessor.write_u8(GREETING).await;
    Ok(listeners)
}

impl StateFolder {
    /// Ready once a newcomer has taken `listeners` and said that it is ready.
    pub async fn successor(&self, listeners: Option<&Listeners>) {
        let Some(door) = &self.door else { return std::future::pending().await };
        loop {
            let offer = async {
                let (mut newcomer, _) = door.accept().await?;
                newcomer.async_io(Interest::WRITABLE, || send_listeners(&newcomer, listeners)).await?;
                timeout(REPLY_TIMEOUT, newcomer.read_u8()).await?
            };
            match offer.await {
                Ok(GREETING) => return,
                _ => sleep(Duration::from_millis(50)).await,
            }
        }
    }
}

fn send_listeners(newcomer: &UnixStream, listeners: Option<&Listeners>) -> io::Result<()> {
    let sockets =
        listeners.into_iter().flat_map(|listeners| std::iter::once(&listeners.public).chain(&listeners.admin));
    let descriptors: Vec<_> = sockets.map(AsFd::as_fd).collect();
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(&descriptors));
    }
    Ok(rustix::net::sendmsg(newcomer, &[IoSlice::new(&[GREETING])], &mut control, SendFlags::empty()).map(drop)?)
}

async fn greet(socket: &Path) -> io::Result<(UnixStream, Vec<TcpListener>)> {
    let predecessor = UnixStream::connect(socket).await?;
    let receive = || {
        let (mut greeting, mut space) = ([0], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        rustix::net::recvmsg(&predecessor, &mut [IoSliceMut::new(&mut greeting)], &mut control, RecvFlags::empty())?;
        let rights = control.drain().filter_map(|message| {
            if let RecvAncillaryMessage::ScmRights(rights) = message { Some(rights) } else { None }
        });
        let inherited = rights.flatten().map(TcpListener::from).collect();
        if greeting == [GREETING] { Ok(inherited) } else { Err(io::Error::from(io::ErrorKind::InvalidData)) }
    };
    let inherited = predecessor.async_io(Interest::READABLE, receive).await?;
    Ok((predecessor, inherited))
}
