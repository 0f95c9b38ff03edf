//! Keeps text that the gateway writes to a CSV from running as a spreadsheet formula or reading as a comment.

use std::borrow::Cow;

const SPECIAL: [char; 7] = ['=', '+', '-', '@', '#', '\t', '\r'];

fn needs_guard(text: &str) -> bool {
    text.trim_start_matches(['\'', ' ']).starts_with(SPECIAL)
}

/// Puts an apostrophe, the spreadsheets' mark for plain text, before a cell that needs one.
pub fn guard(text: &str) -> Cow<'_, str> {
    if needs_guard(text) { format!("'{text}").into() } else { text.into() }
}

/// Undoes [`guard`].
pub fn unguard(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|rest| needs_guard(rest)).unwrap_or(cell)
}

/// A whole CSV file with every cell guarded.
pub fn write<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> Vec<u8> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in std::iter::once(header.map(String::from)).chain(rows) {
        let cells = row.each_ref().map(|cell| guard(cell));
        writer.write_record(cells.iter().map(|cell| cell.as_bytes())).expect("writing to memory succeeds");
    }
    writer.into_inner().expect("writing to memory succeeds")
}

/// The rows of a file that [`write`] made, each with its line, or `None` in place of one that is damaged.
pub fn read<const N: usize>(bytes: &[u8]) -> impl Iterator<Item = (usize, Option<[String; N]>)> {
    let records = csv::ReaderBuilder::new().flexible(true).from_reader(bytes).into_records();
    (2..).zip(records.map(|record| {
        let cells: Vec<String> = record.ok()?.iter().take(N).map(|cell| unguard(cell).to_owned()).collect();
        cells.try_into().ok()
    }))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn guarded_cells_are_inert_and_read_back(text in "['=+@# a,\"\n-]{0,6}") {
            prop_assert!(!guard(&text).trim_start_matches(' ').starts_with(SPECIAL));
            let file = write(["a", "b"], [[text.clone(), "x".to_owned()]]);
            prop_assert_eq!(read(&file).collect::<Vec<_>>(), [(2, Some([text, "x".to_owned()]))]);
        }
    }
}
