//! Keeps text that the gateway writes to a CSV from running as a spreadsheet formula or reading as a comment.

use std::borrow::Cow;

const FORMULA_STARTS: [char; 4] = ['=', '+', '-', '@'];
/// A spreadsheet that splits at another separator than ours does not see our quotes, so a cell may start after any.
const SEPARATORS: [char; 6] = [',', ';', '\t', '|', '\r', '\n'];

/// Puts an apostrophe, the spreadsheets' mark for plain text, wherever a formula could start. A cell that gets any
/// also starts with one, which tells [`unguard`] that the others are ours and not a person's.
pub fn guard(text: &str) -> Cow<'_, str> {
    if !needs_guard(text) {
        return text.into();
    }
    let mut guarded = String::with_capacity(text.len() + 1);
    for piece in text.split_inclusive(SEPARATORS) {
        if guarded.is_empty() || starts_formula(piece) {
            guarded.push('\'');
        }
        guarded.push_str(piece);
    }
    guarded.into()
}

/// Undoes [`guard`].
pub fn unguard(cell: &str) -> Cow<'_, str> {
    let Some(rest) = cell.strip_prefix('\'').filter(|rest| needs_guard(rest)) else { return cell.into() };
    let mut text = String::with_capacity(rest.len());
    for piece in rest.split_inclusive(SEPARATORS) {
        let is_marked = !text.is_empty() && starts_formula(piece);
        text.push_str(piece.strip_prefix('\'').filter(|_| is_marked).unwrap_or(piece));
    }
    text.into()
}

fn needs_guard(text: &str) -> bool {
    text.trim_start_matches(['\'', ' ']).starts_with(['#', '\t', '\r'])
        || text.split_inclusive(SEPARATORS).any(starts_formula)
}

fn starts_formula(piece: &str) -> bool {
    piece.trim_start_matches(|c: char| c.is_whitespace() || matches!(c, '\'' | '"')).starts_with(FORMULA_STARTS)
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
        let cells: Vec<String> = record.ok()?.iter().take(N).map(|cell| unguard(cell).into_owned()).collect();
        cells.try_into().ok()
    }))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn apostrophes_that_a_person_typed_stay() {
        for text in ["font: x, '-apple-system'", "'tis", "a;'=b"] {
            assert_eq!(unguard(text), text);
        }
        assert_eq!(unguard("'=a;=b"), "=a;=b");
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn guarded_cells_are_inert_and_read_back(text in "['=+@# a,;|\t\r\"\n-]{0,8}") {
            for piece in guard(&text).split(SEPARATORS) {
                prop_assert!(!piece.trim_start_matches([' ', '"']).starts_with(FORMULA_STARTS));
            }
            let file = write(["a", "b"], [[text.clone(), "x".to_owned()]]);
            prop_assert_eq!(read(&file).collect::<Vec<_>>(), [(2, Some([text, "x".to_owned()]))]);
        }
    }
}
