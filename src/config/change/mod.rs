//! Changing a running configuration: reloads, edits to the operator's own files, and their history.

mod draft;
mod editor;
mod edits;
mod export;
mod history;
mod live;
mod proposal;
mod redact;
mod reseal;
mod watch;
mod writers;

pub use draft::{Draft, apply};
pub use editor::{EditError, Edited, Editor, NewKey};
pub use export::export;
pub use history::{History, Version};
pub use live::{Lapse, Live, Reload, ReloadStats};
pub use proposal::Proposal;
pub use watch::Watcher;
