//! A file's text, whatever it was encoded in, and the way back to the same encoding.

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::base::invalid::{Fault, Parsed};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Encoding {
    #[default]
    Utf8,
    Utf16Little,
    Utf16Big,
    Windows1252,
}

/// Decoded text that remembers how it was saved.
#[derive(Clone, Debug, Default)]
pub struct Text {
    /// A file that has only CR has LF here. Any other keeps its line endings, which may be mixed.
    pub content: String,
    encoding: Encoding,
    has_bom: bool,
    ends_lines_with_cr: bool,
}

impl Text {
    pub fn decode(bytes: &[u8]) -> Parsed<Self> {
        let unreadable =
            |cause: &str| Fault::SyntaxError.because(cause, "save it as text in UTF-8 (CSV UTF-8 in Excel)");
        let zeros_at = |parity: usize| bytes.iter().take(64).skip(parity).step_by(2).filter(|byte| **byte == 0).count();
        let (encoding, bom_length) = match bytes {
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => return Err(unreadable("this is a workbook")),
            [0xef, 0xbb, 0xbf, ..] => (Encoding::Utf8, 3),
            [0xff, 0xfe, ..] => (Encoding::Utf16Little, 2),
            [0xfe, 0xff, ..] => (Encoding::Utf16Big, 2),
            _ if zeros_at(1) > 2 * zeros_at(0) + 1 => (Encoding::Utf16Little, 0),
            _ if zeros_at(0) > 2 * zeros_at(1) + 1 => (Encoding::Utf16Big, 0),
            _ if str::from_utf8(bytes).is_ok() => (Encoding::Utf8, 0),
            _ => match line_in_another_encoding(bytes) {
                Some(line) => {
                    return Err(unreadable(&format!(
                        "line {line} is in another code page than Windows-1252, or the file mixes encodings"
                    )));
                }
                None => (Encoding::Windows1252, 0),
            },
        };
        let decoder = match encoding {
            Encoding::Utf8 => encoding_rs::UTF_8,
            Encoding::Utf16Little => UTF_16LE,
            Encoding::Utf16Big => UTF_16BE,
            Encoding::Windows1252 => WINDOWS_1252,
        };
        let content = decoder.decode_without_bom_handling_and_without_replacement(&bytes[bom_length..]);
        let content = content.ok_or_else(|| unreadable("the file is cut short or is not text"))?;
        if let Some(at) = content.find('\0') {
            let line = line_endings(&content.as_bytes()[..at]) + 1;
            return Err(unreadable(&format!(
                "line {line} holds a NUL character, so the file is damaged or is not text"
            )));
        }
        // DOS tools end a file with Ctrl-Z.
        let content = content.trim_end_matches('\u{1a}');
        let ends_lines_with_cr = !content.contains('\n') && content.contains('\r');
        let content = if ends_lines_with_cr { content.replace('\r', "\n") } else { content.to_owned() };
        Ok(Self { content, encoding, has_bom: bom_length > 0, ends_lines_with_cr })
    }

    /// `content` as this file was encoded. What Windows-1252 cannot hold makes it UTF-8 with a mark, which Excel reads.
    pub fn encode(&self, content: &str) -> Vec<u8> {
        let content =
            if self.ends_lines_with_cr { &content.replace("\r\n", "\n").replace('\n', "\r") } else { content };
        let marked = |mark: bool| format!("{}{content}", if mark { "\u{feff}" } else { "" });
        match self.encoding {
            Encoding::Utf8 => marked(self.has_bom).into_bytes(),
            Encoding::Utf16Little => marked(self.has_bom).encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Encoding::Utf16Big => marked(self.has_bom).encode_utf16().flat_map(u16::to_be_bytes).collect(),
            Encoding::Windows1252 => match WINDOWS_1252.encode(content) {
                (bytes, _, false) if Self::decode(&bytes).is_ok_and(|read| read.encoding == self.encoding) => {
                    bytes.into()
                }
                _ => marked(!content.is_ascii()).into_bytes(),
            },
        }
    }

    /// The ending of the first line.
    pub fn newline(&self) -> &'static str {
        if self.content.split_once('\n').is_some_and(|(line, _)| line.ends_with('\r')) { "\r\n" } else { "\n" }
    }
}

/// How many lines end within `text`, by LF, CRLF or CR. Some programs write CRLF as CR CR LF, which is one ending.
pub(super) fn line_endings(text: &[u8]) -> usize {
    let in_piece = |piece: &[u8]| {
        let has_lf = piece.ends_with(b"\n");
        let before_ending = piece.iter().rev().skip_while(|byte| has_lf && matches!(byte, b'\r' | b'\n'));
        usize::from(has_lf) + before_ending.filter(|byte| **byte == b'\r').count()
    };
    text.split_inclusive(|byte| *byte == b'\n').map(in_piece).sum()
}

/// Whether two values differ at most in how they spell their line breaks, which is the file's choice.
pub(super) fn same_lines<'t>(one: &'t str, other: &'t str) -> bool {
    let lines = |text| str::split(text, ['\r', '\n']).filter(|line| !line.is_empty());
    one == other || lines(one).eq(lines(other))
}

/// For bytes that are not UTF-8. Any of them read as Windows-1252, but Western words have no four special letters in a row.
fn line_in_another_encoding(bytes: &[u8]) -> Option<usize> {
    let holds_utf8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    // Spreadsheets pad with no-break spaces.
    let is_special = |byte: &u8| !byte.is_ascii() && *byte != 0xa0;
    let is_unassigned = |byte: &u8| matches!(byte, 0x81 | 0x8d | 0x8f | 0x90 | 0x9d);
    let is_foreign = |line: &[u8]| match holds_utf8 {
        true => str::from_utf8(line).is_err(),
        false => line.iter().any(is_unassigned) || line.windows(4).any(|run| run.iter().all(is_special)),
    };
    let mut start = 0;
    for line in bytes.split_inclusive(|byte| matches!(byte, b'\r' | b'\n')) {
        if is_foreign(line) {
            return Some(line_endings(&bytes[..start]) + 1);
        }
        start += line.len();
    }
    None
}
