//! The normalised copies of a path that policies are matched against.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

/// What a backend may do with `.` and `..`.
#[derive(Clone, Copy, PartialEq)]
enum Dots {
    /// Merges repeated slashes, then resolves.
    AfterMerging,
    /// Resolves first, so that `..` may remove an empty segment.
    BeforeMerging,
    /// Resolves only those that are neither escaped nor followed by a `;` parameter.
    LiteralOnly,
    Kept,
}

/// Every way that backends read `raw`, the usual one first. Each starts with a slash.
pub fn readings(raw: &str, case_sensitive: bool) -> SmallVec<[Cow<'_, str>; 1]> {
    let mut readings = SmallVec::new();
    if is_normal(raw, case_sensitive) {
        readings.push(Cow::Borrowed(raw));
        return readings;
    }
    let with_slashes = raw.contains(['%', '\\']).then(|| {
        ["%2F", "%2f", "%5C", "%5c", "\\"].iter().fold(raw.to_owned(), |path, slash| path.replace(slash, "/"))
    });
    let has_dots = raw.contains("/.") || with_slashes.is_some();
    let treatments = [Dots::AfterMerging, Dots::BeforeMerging, Dots::LiteralOnly, Dots::Kept];
    for spelling in std::iter::once(raw).chain(with_slashes.as_deref().filter(|path| *path != raw)) {
        for dots in &treatments[..if has_dots { treatments.len() } else { 1 }] {
            let reading = Cow::Owned(normalise(spelling, *dots, case_sensitive));
            if !readings.contains(&reading) {
                readings.push(reading);
            }
        }
    }
    readings
}

/// Whether the path uses dot segments or escaped letters, which no ordinary client sends.
pub fn is_disguised(raw: &str) -> bool {
    let needless_escape = |escape: &str| {
        let byte = escape.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok());
        byte.is_some_and(|byte| byte.is_ascii_alphanumeric() || byte == b'.')
    };
    raw.split('/').any(|segment| matches!(without_parameters(segment), "." | ".."))
        || raw.split('%').skip(1).any(needless_escape)
}

pub fn segments(reading: &str) -> impl Iterator<Item = &str> + Clone {
    // For text this short, a plain loop takes fewer instructions than `split`.
    let mut rest = reading;
    std::iter::from_fn(move || {
        let from_start = &rest[rest.bytes().position(|byte| byte != b'/')?..];
        let length = from_start.bytes().position(|byte| byte == b'/').unwrap_or(from_start.len());
        rest = &from_start[length..];
        Some(&from_start[..length])
    })
}

/// One segment with its escapes decoded, except that a slash stays escaped.
pub fn decode_segment(segment: &str, case_sensitive: bool) -> String {
    let decoded = percent_decode_str(segment).decode_utf8_lossy().replace('/', "%2f");
    if case_sensitive { decoded } else { decoded.to_lowercase() }
}

fn is_normal(raw: &str, case_sensitive: bool) -> bool {
    let mut previous = 0;
    let plain = raw.bytes().all(|byte| match (std::mem::replace(&mut previous, byte), byte) {
        (b'/', b'/' | b'.') | (_, b'%' | b';' | b'\\' | 0x80..) => false,
        _ => case_sensitive || !byte.is_ascii_uppercase(),
    });
    plain && raw.starts_with('/') && (previous != b'/' || raw.len() == 1)
}

fn without_parameters(segment: &str) -> &str {
    segment.split_once(';').map_or(segment, |(name, _)| name)
}

fn normalise(raw: &str, dots: Dots, case_sensitive: bool) -> String {
    let mut kept: Vec<String> = Vec::new();
    for written in raw.split('/') {
        let segment = decode_segment(without_parameters(written), case_sensitive);
        let resolves = dots != Dots::Kept && (dots != Dots::LiteralOnly || written == segment);
        match segment.as_str() {
            "" if dots == Dots::AfterMerging => {}
            "." if resolves => {}
            ".." if resolves => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    kept.retain(|segment| !segment.is_empty());
    format!("/{}", kept.join("/"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn spellings_of_one_path_agree() {
        for raw in ["/login/", "//login", "/x/../login", "/./LOGIN", "/%6cogin;jsessionid=1", "/x/%2e%2E/login"] {
            assert_eq!(readings(raw, false)[0], "/login", "{raw}");
        }
        assert_eq!(readings("/users/a%40b", false)[0], "/users/a@b");
        assert_eq!(readings("/Login/", true)[0], "/Login");
    }

    #[test]
    fn a_doubtful_path_has_each_backends_reading() {
        assert_eq!(readings("/a%2Fb", false)[..], ["/a%2fb", "/a/b"]);
        assert_eq!(readings("/a//../b", false)[..], ["/b", "/a/b", "/a/../b"]);
        assert_eq!(readings("/x/../a/..;/b", false)[..], ["/b", "/a/../b", "/x/../a/../b"]);
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn the_fast_path_agrees_with_the_slow_one(raw in "(/|a|B|\\.|\\.\\.|%2e|%2F|%|;x|é|\\\\){0,8}") {
            let found = readings(&raw, false);
            prop_assert_eq!(&found[0], &normalise(&raw, Dots::AfterMerging, false));
            prop_assert!(found.iter().all(|reading| reading.starts_with('/') && !reading.contains("//")));
            prop_assert!(segments(&found[0]).all(|segment| segment != "." && segment != ".."));
        }
    }
}
