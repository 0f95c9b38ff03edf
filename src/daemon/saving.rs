//! Keeps the embedded counters on disk while the gateway runs.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::base::background::Repeating;
use crate::proxy::Proxy;
use crate::store::Journal;

/// With the time that a save takes, this bounds what `kill -9` loses.
const SAVE_EVERY: Duration = Duration::from_secs(3);

/// Loads the saved counters before it returns. Dropping the job saves them a last time.
pub fn start(proxy: &Arc<Proxy>, state_dir: Option<&Path>) -> io::Result<Repeating> {
    let proxy = Arc::clone(proxy);
    let mut journal = state_dir.map(|folder| Journal::open(Arc::clone(&proxy.shared.store), folder));
    Repeating::start("counters", SAVE_EVERY, move |_| {
        let now = proxy.shared.clock.now();
        match &mut journal {
            Some(journal) => proxy.observer.note_disk(journal.save(), now),
            None => proxy.shared.store.sweep(),
        }
    })
}
