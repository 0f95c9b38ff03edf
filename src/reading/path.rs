//! The normalised copies of a path that policies are matched against.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

use super::Ambiguous;
use crate::base::head::RequestHead;

/// IIS, and frameworks that grew up behind it, route by these.
pub const OVERRIDE_FIELDS: [&str; 2] = ["x-original-url", "x-rewrite-url"];
/// These bound the work for a path with several readings. The length is the longest that nginx takes.
const MAX_DOUBTFUL_BYTES: usize = 8 << 10;
const MAX_DOUBTFUL_SEGMENTS: usize = 256;
const MAX_READINGS: usize = 16;
const TOO_LONG: Ambiguous =
    Ambiguous("A path that backends may read in several ways is limited to 8 KiB and 256 segments");
const TOO_MANY: Ambiguous = Ambiguous("The path can be read in too many ways");

pub type Paths<'a> = SmallVec<[Cow<'a, str>; 1]>;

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

/// How most backends read `raw`. It starts with a slash, and is borrowed only if there is no other reading.
#[inline]
pub fn usual(raw: &str, case_sensitive: bool) -> Result<Cow<'_, str>, Ambiguous> {
    if is_normal(raw, case_sensitive) {
        return Ok(raw.into());
    }
    if has_too_many_segments(raw) {
        return Err(TOO_LONG);
    }
    Ok(normalise(raw, Dots::AfterMerging, case_sensitive).into())
}

/// Adds the ways other than the [`usual`] one in which backends read `raw`.
pub(super) fn add_readings(paths: &mut Paths<'_>, raw: &str, case_sensitive: bool) -> Result<(), Ambiguous> {
    let spellings = spellings(raw).ok_or(TOO_LONG)?;
    if spellings.len() == 1 && !has_dot_segment(raw) {
        return Ok(());
    }
    for spelling in spellings {
        if spelling.len() > MAX_DOUBTFUL_BYTES || has_too_many_segments(&spelling) {
            return Err(TOO_LONG);
        }
        let treatments = [Dots::AfterMerging, Dots::BeforeMerging, Dots::LiteralOnly, Dots::Kept];
        for dots in &treatments[..if has_dot_segment(&spelling) { treatments.len() } else { 1 }] {
            let reading = Cow::Owned(normalise(&spelling, *dots, case_sensitive));
            if !paths.contains(&reading) {
                paths.push(reading);
            }
            if paths.len() > MAX_READINGS {
                return Err(TOO_MANY);
            }
        }
    }
    Ok(())
}

pub(super) fn add_from_field(paths: &mut Paths<'_>, value: &[u8], case_sensitive: bool) -> Result<(), Ambiguous> {
    let head = RequestHead { target: String::from_utf8_lossy(value).into_owned(), ..RequestHead::default() };
    let named = usual(head.path(), case_sensitive)?;
    if !paths.contains(&named) {
        paths.push(named.into_owned().into());
    }
    if paths.len() > MAX_READINGS { Err(TOO_MANY) } else { add_readings(paths, head.path(), case_sensitive) }
}

/// Whether the path uses dot segments or escaped letters, which no ordinary client sends.
pub fn is_disguised(raw: &str) -> bool {
    has_dot_segment(raw) || escapes(raw).any(|byte| byte.is_ascii_alphanumeric() || byte == b'.')
}

/// Whether a strict backend would route `raw` as it does the normalised path, letting case and a last slash be.
pub fn is_plain(raw: &str) -> bool {
    !(raw.contains("//") || raw.contains([';', '\\']) || is_disguised(raw))
}

/// `raw` without its first `count` segments. `None` unless the rest means the same wherever it is put.
pub fn movable_rest(raw: &str, count: usize) -> Option<&str> {
    let mut rest = raw;
    for _ in 0..count {
        let after = rest.strip_prefix('/')?;
        let (segment, later) = after.split_at(after.find('/').unwrap_or(after.len()));
        if segment.is_empty() || has_dot_segment(segment) || spellings(segment)?.len() > 1 {
            return None;
        }
        rest = later;
    }
    let stays = |spelling: &Cow<'_, str>| !has_dot_segment(spelling) && !spelling.starts_with("//");
    (is_normal(rest, true) || spellings(rest)?.iter().all(stays)).then_some(rest)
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

/// The texts that a backend may have before it splits the path into segments. `None` if they are too long to make.
fn spellings(raw: &str) -> Option<Vec<Cow<'_, str>>> {
    let mut spellings = vec![Cow::Borrowed(raw)];
    let changes_shape = |byte: u8| matches!(byte, b'/' | b'\\' | b'%' | b';' | b'?' | b'#' | ..=b' ');
    let is_escaped = raw.contains('\\') || escapes(raw).any(changes_shape);
    if is_escaped {
        if raw.len() > MAX_DOUBTFUL_BYTES {
            return None;
        }
        let with_slashes = raw.replace("%2F", "/").replace("%2f", "/");
        let with_backslashes =
            ["%5C", "%5c", "\\"].iter().fold(with_slashes.clone(), |path, slash| path.replace(slash, "/"));
        for spelling in [raw.replace('\\', "/"), with_slashes, with_backslashes, decoded_again(raw)] {
            if !spellings.iter().any(|known| *known == spelling) {
                spellings.push(spelling.into());
            }
        }
    }
    // A backend that parses the target as a URL takes what follows two slashes for a host.
    let after_host = |spelling: &str| {
        let rest = spelling.strip_prefix("//")?.trim_start_matches('/');
        Some(rest.find('/').map_or("/", |end| &rest[end..]).to_owned().into())
    };
    let without_hosts: Vec<_> = spellings.iter().filter_map(|spelling| after_host(spelling)).collect();
    spellings.extend(without_hosts);
    Some(spellings)
}

/// The path behind a proxy that decodes it and sends it on, where a backend parses and decodes it once more.
fn decoded_again(raw: &str) -> String {
    let once = percent_decode_str(raw).decode_utf8_lossy();
    let path = once.split(['?', '#', '\0']).next().unwrap_or_default();
    let path = path.replace('\\', "/").replace("%2F", "/").replace("%2f", "/");
    path.split('/').map(|segment| segment.trim_matches(|c| c <= ' ')).collect::<Vec<_>>().join("/")
}

/// The byte behind each escape.
fn escapes(raw: &str) -> impl Iterator<Item = u8> {
    let digit = |at: usize| char::from(*raw.as_bytes().get(at)?).to_digit(16);
    memchr::memchr_iter(b'%', raw.as_bytes()).filter_map(move |at| Some((digit(at + 1)? * 16 + digit(at + 2)?) as u8))
}

fn has_too_many_segments(raw: &str) -> bool {
    memchr::memchr_iter(b'/', raw.as_bytes()).nth(MAX_DOUBTFUL_SEGMENTS).is_some()
}

fn has_dot_segment(raw: &str) -> bool {
    let is_dots = |name: &str| {
        name.len() <= "%2e%2e".len() && matches!(&*percent_decode_str(name).decode_utf8_lossy(), "." | "..")
    };
    segments(raw).any(|segment| segment.starts_with(['.', '%']) && is_dots(without_parameters(segment)))
}

fn without_parameters(segment: &str) -> &str {
    segment.bytes().position(|byte| byte == b';').map_or(segment, |end| &segment[..end])
}

fn normalise(raw: &str, dots: Dots, case_sensitive: bool) -> String {
    // Where each segment that `..` could remove starts. An empty one has no text.
    let (mut path, mut starts) = (String::with_capacity(raw.len() + 1), Vec::new());
    let mut rest = raw;
    while !rest.is_empty() {
        let end = rest.bytes().position(|byte| byte == b'/').unwrap_or(rest.len());
        let (written, start) = (&rest[..end], path.len());
        rest = rest.get(end + 1..).unwrap_or_default();
        let name = without_parameters(written);
        let is_simple = name.bytes().all(|byte| byte.is_ascii() && byte != b'%');
        let segment = if is_simple { Cow::Borrowed(name) } else { decode_segment(name, case_sensitive).into() };
        let resolves = dots != Dots::Kept && (dots != Dots::LiteralOnly || written == segment);
        match &*segment {
            "" if dots == Dots::AfterMerging => {}
            "" => starts.push(start),
            "." if resolves => {}
            ".." if resolves => path.truncate(starts.pop().unwrap_or(0)),
            _ => {
                starts.push(start);
                path.push('/');
                path.push_str(&segment);
            }
        }
    }
    if !case_sensitive {
        path.make_ascii_lowercase();
    }
    if path.is_empty() { "/".to_owned() } else { path }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn readings(raw: &str) -> Result<Paths<'_>, Ambiguous> {
        let mut paths = smallvec::smallvec![usual(raw, false)?];
        add_readings(&mut paths, raw, false).map(|()| paths)
    }

    #[test]
    fn spellings_of_one_path_agree() {
        for raw in ["/login/", "//login", "/x/../login", "/./LOGIN", "/%6cogin;jsessionid=1", "/x/%2e%2E/login"] {
            assert_eq!(usual(raw, false).unwrap(), "/login", "{raw}");
        }
        assert_eq!(usual("/users/a%40b", false).unwrap(), "/users/a@b");
        assert_eq!(usual("/Login/", true).unwrap(), "/Login");
    }

    #[test]
    fn a_doubtful_path_has_each_backends_reading() {
        assert_eq!(readings("/a%2Fb").unwrap()[..], ["/a%2fb", "/a/b"]);
        assert_eq!(readings("/a//../b").unwrap()[..], ["/b", "/a/b", "/a/../b"]);
        assert_eq!(readings("/x/../a/..;/b").unwrap()[..], ["/b", "/a/../b", "/x/../a/../b"]);
        for raw in ["//x/login", "/\\x/login", "///x/login", "/%256cogin", "/login%3Fx", "/login%00", "/login%20"] {
            assert!(readings(raw).unwrap().contains(&"/login".into()), "{raw}");
        }
    }

    #[test]
    fn only_a_path_with_several_readings_is_limited_in_length() {
        assert_eq!(readings(&"A%40b".repeat(9000)).map(|paths| paths.len()), Ok(1));
        assert!(readings(&("/a".repeat(300) + "/..")).is_err());
        assert!(readings(&("/".to_owned() + &"a".repeat(9000) + "%2F")).is_err());
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn the_fast_path_agrees_with_the_slow_one(raw in "(/|a|B|\\.|\\.\\.|%2e|%2F|%|;x|é|\\\\){0,8}") {
            let found = readings(&raw).unwrap();
            prop_assert_eq!(&found[0], &normalise(&raw, Dots::AfterMerging, false));
            prop_assert!(matches!(found[0], Cow::Owned(_)) || found.len() == 1);
            prop_assert!(found.iter().all(|reading| reading.starts_with('/') && !reading.contains("//")));
            prop_assert!(segments(&found[0]).all(|segment| segment != "." && segment != ".."));
        }
    }
}
