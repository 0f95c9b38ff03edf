//! A field of a `multipart/form-data` body.
//!
//! Parsers disagree on nearly every corner of the format, so only the plain form that browsers send is read. A body
//! in which another parser might find the field elsewhere is a conflict.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http::header::CONTENT_TYPE;
use memchr::memmem;

use super::{Found, form};
use crate::base::fields::Fields;
use crate::base::head::RequestHead;

const MAX_PARTS: usize = 1000;

pub fn find(found: &mut Found, head: &RequestHead, body: &[u8], name: &str) {
    let Some(mentions) = count_mentions(body, name) else { return found.give_up() };
    if mentions > 0 && read_parts(found, head, body, name) != Some(mentions) {
        found.give_up();
    }
}

/// Whether a content type names a character set in which ASCII text has other bytes, as UTF-7 and EBCDIC do.
pub fn hides_ascii(content_type: &[u8]) -> bool {
    let lower = String::from_utf8_lossy(content_type).to_lowercase();
    let parameters = lower.split(';').filter_map(|parameter| parameter.split_once('='));
    parameters.filter(|(name, _)| name.trim() == "charset").any(|(_, label)| {
        let label = label.trim().trim_matches(['"', '\'']);
        !encoding_rs::Encoding::for_label(label.as_bytes()).is_some_and(|encoding| encoding.is_ascii_compatible())
    })
}

/// How often anything that looks like a part's header gives `name`. `None` if one has a name that needs decoding.
fn count_mentions(body: &[u8], name: &str) -> Option<usize> {
    let lower = String::from_utf8_lossy(body).to_ascii_lowercase();
    let mut mentions = 0;
    for after in lower.split("content-disposition").skip(1) {
        // A line that starts with a space goes on with the same header.
        let end = after.match_indices('\n').find(|(at, _)| !after[at + 1..].starts_with([' ', '\t']));
        let header = &after[..end.map_or(after.len(), |(at, _)| at)];
        for (parameter, value) in header.split([';', ':']).filter_map(|pair| pair.split_once('=')) {
            let (parameter, value) = (parameter.trim(), value.trim().trim_matches(['"', '\'']));
            let needs_decoding = value.contains(['\\', '"']) || value.contains("=?");
            if parameter.starts_with("name*") || (parameter == "name" && needs_decoding) {
                return None;
            }
            mentions += usize::from(parameter == "name" && form::is_spelling_of(&form::decode(value.as_bytes()), name));
        }
    }
    Some(mentions)
}

/// Adds the value of each plain part that has the name, and says how many there were.
fn read_parts(found: &mut Found, head: &RequestHead, body: &[u8], name: &str) -> Option<usize> {
    let boundary = multer::parse_boundary(str::from_utf8(head.fields.first(CONTENT_TYPE)?).ok()?).ok()?;
    let whole = stream::iter([Ok::<_, Infallible>(Bytes::copy_from_slice(body))]);
    let (mut parts, mut count) = (multer::Multipart::new(whole, boundary), 0);
    for _ in 0..MAX_PARTS {
        // The whole body is at hand, so nothing here waits.
        let Some(part) = parts.next_field().now_or_never()?.ok()? else { return Some(count) };
        let Some(own) = part.name().filter(|own| form::is_spelling_of(own, name)) else { continue };
        let is_usual = own == name;
        let is_encoded = part.headers().get_all("content-transfer-encoding").iter().any(|coding| {
            !["7bit", "8bit", "binary"].iter().any(|plain| coding.as_bytes().eq_ignore_ascii_case(plain.as_bytes()))
        });
        if is_encoded || part.headers().get_all("content-type").iter().any(|kind| hides_ascii(kind.as_bytes())) {
            return None;
        }
        let value = part.bytes().now_or_never()?.ok()?;
        // Another parser might take this for the boundary.
        if memmem::find(&value, b"\n--").is_some() {
            return None;
        }
        let text = String::from_utf8_lossy(&value);
        if is_usual {
            found.add(&text);
        } else {
            found.add_other(&text);
        }
        count += 1;
    }
    None
}
