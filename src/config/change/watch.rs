//! Notices saved files. Events make it quick, and polling catches what sends none.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::thread::{JoinHandle, sleep};
use std::time::{Duration, Instant};

use notify::event::{AccessKind, AccessMode};
use notify::{EventKind, RecommendedWatcher, RecursiveMode, Watcher as _};

use super::Live;
use super::writers::{Writers, canonical};
use crate::base::{background, files};
use crate::config::sources::Stamp;

const POLL_EVERY: Duration = Duration::from_millis(500);
/// A save is taken as finished once the files have been still this long.
const QUIET: Duration = Duration::from_millis(120);
/// Files that never stop changing are loaded anyway.
const LONGEST_WAIT: Duration = Duration::from_millis(700);

/// Watches until it is dropped.
pub struct Watcher {
    stopping: Arc<AtomicBool>,
    wake: SyncSender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Watcher {
    pub fn start(live: Arc<Live>) -> std::io::Result<Self> {
        let (wake, woken) = mpsc::sync_channel(1);
        let stopping = Arc::new(AtomicBool::new(false));
        let mut events = live.boot.file_events.then(|| Events::open(wake.clone(), Arc::clone(&live.writers))).flatten();
        events.iter_mut().for_each(|events| events.follow(live.stamps().keys()));
        let should_stop = Arc::clone(&stopping);
        let thread = background::spawn("watcher", move || {
            while !should_stop.load(Relaxed) {
                let judged = live.stamps();
                if let Some(events) = &mut events {
                    events.follow(judged.keys());
                }
                if has_settled_after_change(&judged) {
                    live.refresh();
                }
                if woken.recv_timeout(POLL_EVERY).is_ok() {
                    // A busy neighbour in the folder, such as a log, must not keep this thread spinning.
                    sleep(Duration::from_millis(20));
                }
            }
        })?;
        Ok(Self { stopping, wake, thread: Some(thread) })
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.stopping.store(true, Relaxed);
        let _ = self.wake.try_send(());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn has_settled_after_change(judged: &BTreeMap<PathBuf, Stamp>) -> bool {
    let look = || judged.keys().map(|path| Stamp::of(path)).collect::<Vec<_>>();
    let (mut seen, started) = (look(), Instant::now());
    if seen.iter().eq(judged.values()) {
        return false;
    }
    loop {
        sleep(QUIET);
        if std::mem::replace(&mut seen, look()) == seen || started.elapsed() > LONGEST_WAIT {
            return true;
        }
    }
}

/// Events for the files' folders, since a save by rename or by symlink swap replaces the file itself.
struct Events {
    watcher: RecommendedWatcher,
    folders: BTreeSet<PathBuf>,
    writers: Arc<Writers>,
}

impl Events {
    fn open(wake: SyncSender<()>, writers: Arc<Writers>) -> Option<Self> {
        let hearing = Arc::clone(&writers);
        let watcher = notify::recommended_watcher(move |event: notify::Result<notify::Event>| {
            event.iter().for_each(|event| hearing.hear(event));
            // Our own reads are reported too.
            let is_closed =
                |event: &notify::Event| event.kind == EventKind::Access(AccessKind::Close(AccessMode::Write));
            if !event.is_ok_and(|event| event.kind.is_access() && !is_closed(&event)) {
                let _ = wake.try_send(());
            }
        });
        let watcher = watcher.map_err(|error| tracing::warn!("no file events, so files are polled: {error}")).ok()?;
        Some(Self { watcher, folders: BTreeSet::new(), writers })
    }

    fn follow<'a>(&mut self, paths: impl Iterator<Item = &'a PathBuf> + Clone) {
        let targets: Vec<PathBuf> = paths.clone().map(|path| canonical(path)).collect();
        self.writers.follow(&targets);
        // A swapped link leaves its old folder behind.
        self.folders.retain(|folder| folder.exists());
        let own_folders = paths.map(|path| canonical(files::folder_of(path)));
        for folder in own_folders.chain(targets.iter().map(|target| files::folder_of(target).to_owned())) {
            if self.folders.insert(folder.clone()) {
                // Polling covers a folder that cannot be watched.
                let _ = self.watcher.watch(&folder, RecursiveMode::NonRecursive);
            }
        }
    }
}
