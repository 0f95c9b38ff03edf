//! From the operator's files to one validated, immutable [`Snapshot`], and back.
//!
//! `format` knows CSV and TOML, `read` knows what the fields mean, and `change` reloads and edits.

pub mod change;
pub mod format;
mod lacks;
pub mod read;
pub mod records;
mod report;
pub mod routes;
pub mod settings;
mod snapshot;
mod sources;
pub mod state_note;
pub mod templates;
mod vault;

pub use report::{Diagnostic, Report, Severity, Verdict};
pub use snapshot::{Compiled, Definition, ListEntry, Snapshot, Tier, Tiers};
pub use sources::{FileKind, Overrides, Setup, Sources};
pub use vault::Vault;
