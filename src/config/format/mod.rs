//! CSV and TOML as people save them, read into [`Row`]s of text.

pub mod document;
mod records;
mod row;
mod schema;
mod table;
mod table_edit;
#[cfg(test)]
mod tests;
mod text;
mod variables;

pub use row::{Cell, Row};
pub use schema::Schema;
pub use table::Table;
pub use table_edit::{RowChange, Values};
pub use text::Text;
