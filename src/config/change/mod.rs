//! Changing a running configuration: reloads, edits to the operator's own files, and their history.

mod draft;
mod edits;
mod history;
mod live;
mod redact;
mod reseal;
mod watch;

pub use draft::{Draft, EditError, apply};
pub use edits::NewKey;
pub use history::{History, Version};
pub use live::{Live, Reload, ReloadStats};
pub use watch::Watcher;
