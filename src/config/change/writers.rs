//! Which files another program has written to and not yet closed.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use notify::event::{AccessKind, AccessMode, ModifyKind};
use notify::{Event, EventKind};
use parking_lot::Mutex;

use crate::base::Map;

/// A program that keeps a list open and adds to it now and then is taken to be done after this long a pause,
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// and one that never pauses, after this long.
const LONGEST_SAVE: Duration = Duration::from_secs(60);

/// By canonical path, the files that are followed, and for an open one its first and its latest write.
#[derive(Default)]
pub struct Writers(Mutex<Map<PathBuf, Option<[Instant; 2]>>>);

impl Writers {
    pub fn follow(&self, paths: &[PathBuf]) {
        let mut followed = self.0.lock();
        *followed = paths.iter().map(|path| (path.clone(), followed.get(path).copied().flatten())).collect();
    }

    pub fn hear(&self, event: &Event) {
        let (mut followed, now) = (self.0.lock(), Instant::now());
        for path in &event.paths {
            let Some(writes) = followed.get_mut(path) else { continue };
            match event.kind {
                EventKind::Modify(ModifyKind::Data(_)) => *writes = Some([writes.map_or(now, |[first, _]| first), now]),
                EventKind::Access(AccessKind::Close(AccessMode::Write))
                | EventKind::Modify(ModifyKind::Name(_))
                | EventKind::Remove(_) => *writes = None,
                _ => {}
            }
        }
    }

    /// The files whose writer has more to come.
    pub fn unfinished(&self) -> Vec<PathBuf> {
        let mut followed = self.0.lock();
        for writes in followed.values_mut() {
            writes.take_if(|[first, latest]| first.elapsed() > LONGEST_SAVE || latest.elapsed() > LONGEST_PAUSE);
        }
        followed.iter().filter(|(_, writes)| writes.is_some()).map(|(path, _)| path.clone()).collect()
    }
}

/// The name that events have for a file, which need not exist.
pub fn canonical(path: &Path) -> PathBuf {
    let in_folder = || Some(crate::base::files::folder_of(path).canonicalize().ok()?.join(path.file_name()?));
    path.canonicalize().ok().or_else(in_folder).unwrap_or_else(|| path.to_owned())
}
