//! CSV and TOML as people save them, read into [`Row`]s of text.

pub mod document;
mod document_edit;
mod header;
mod list_line;
mod records;
mod row;
mod schema;
mod table;
mod table_edit;
mod table_splice;
#[cfg(test)]
mod tests;
mod text;
mod variables;

pub use document_edit::edit_document;
pub use row::{Cell, Row};
pub use schema::Schema;
pub use table::Table;
pub use table_splice::{RowChange, Values};
pub use text::Text;
