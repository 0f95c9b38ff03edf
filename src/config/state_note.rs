//! Tells commands where the state is, when a gateway runs with a `--state-dir` that its settings file does not name.
//!
//! The gateway leaves a note beside that file. If it may not write there, it holds a socket that is named after the
//! file, which only says that the state is elsewhere.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::base::files;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Note {
    format: u32,
    state_dir: PathBuf,
}

/// Where the gateway that last ran with these settings kept its state, if not where they say.
pub fn follow(settings: &Path) -> Option<PathBuf> {
    let note: Note = serde_json::from_slice(&files::read(&note_path(settings)).ok()??).ok()?;
    (note.format == FORMAT && note.state_dir.is_dir()).then_some(note.state_dir)
}

/// For a gateway that keeps its state in `used`, where its settings say `named`.
pub fn leave(settings: &Path, used: &Path, named: &Path) -> io::Result<()> {
    let (used, noted) = (fs::canonicalize(used)?, follow(settings));
    if fs::canonicalize(named).is_ok_and(|named| named == used) {
        let _ = fs::remove_file(note_path(settings));
        return Ok(());
    }
    // Of several gateways with one settings file, commands go on finding the first.
    if noted.as_ref() == Some(&used) || noted.iter().map(PathBuf::as_path).chain([named]).any(is_in_use) {
        return Ok(());
    }
    files::write(&note_path(settings), &serde_json::to_vec(&Note { format: FORMAT, state_dir: used })?)
}

/// Stands in for a note for as long as it is kept. It fails while another gateway holds it.
pub fn hold_beacon(settings: &Path) -> io::Result<UnixDatagram> {
    UnixDatagram::bind_addr(&beacon_address(settings)?)
}

pub fn sees_beacon(settings: &Path) -> bool {
    beacon_address(settings).and_then(|address| UnixDatagram::unbound()?.connect_addr(&address)).is_ok()
}

fn note_path(settings: &Path) -> PathBuf {
    settings.with_file_name(format!(".{}.state", settings.file_name().unwrap_or_default().display()))
}

fn is_in_use(state_dir: &Path) -> bool {
    File::open(state_dir).is_ok_and(|folder| matches!(folder.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

#[cfg(target_os = "linux")]
fn beacon_address(settings: &Path) -> io::Result<SocketAddr> {
    use std::os::linux::net::SocketAddrExt;

    let path = fs::canonicalize(files::folder_of(settings))?.join(settings.file_name().unwrap_or_default());
    let digest = crate::limit::digest(b'n', path.as_os_str().as_encoded_bytes());
    SocketAddr::from_abstract_name(format!("gateway/{digest:016x}"))
}

#[cfg(not(target_os = "linux"))]
fn beacon_address(_: &Path) -> io::Result<SocketAddr> {
    Err(io::ErrorKind::Unsupported.into())
}
