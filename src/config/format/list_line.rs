//! One line of a bare address list, in the forms in which such lists are published.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr};

use serde_json::Value;

use super::records::{MAX_CELL_BYTES, bare_comment, trim};

const GAPS: [char; 4] = [' ', '\t', ',', '|'];
const ADDRESS_FIELDS: [&str; 6] = ["cidr", "ip", "ip_or_cidr", "ipAddress", "address", "network"];

/// The entry and its description. Both are empty for a line that says nothing.
pub fn split(line: &str) -> [Cow<'_, str>; 2] {
    if let Some(found) = from_json(trim(line)) {
        return found.map(Cow::Owned);
    }
    let (entry, comment) = line.split_once(['#', ';']).unwrap_or((line, ""));
    // A spreadsheet puts the whole line in quotes if it holds a comma.
    let is_quoted = trim(entry).matches('"').count() == 1;
    let comment = bare_comment(if is_quoted { trim(comment).trim_end_matches(['"', ',']) } else { comment });
    let entry = trim(trim(entry).trim_matches(['"', ',']));
    match among_cells(entry) {
        Some((entry, "")) => [entry, comment.into()],
        Some((entry, cells)) if comment.is_empty() => [entry, cells.into()],
        Some((entry, cells)) => [entry, format!("{cells} {comment}").into()],
        None => [entry.into(), comment.into()],
    }
}

fn first_cell(text: &str) -> (&str, &str) {
    let (cell, rest) = text.split_once(GAPS).unwrap_or((text, ""));
    (cell.trim_matches('"'), rest.trim_start_matches(GAPS))
}

/// The entry at the start of a line that has further cells, and those cells.
fn among_cells(text: &str) -> Option<(Cow<'_, str>, &str)> {
    let (first, rest) = first_cell(text);
    let (second, after_second) = first_cell(rest);
    let (third, after_third) = first_cell(after_second);
    if !super::header::starts_with_address(first) || first.ends_with(['/', '-']) {
        return None;
    }
    let is_netmask = second.parse().is_ok_and(|mask: Ipv4Addr| mask.octets()[0] == 255);
    // Start, end and prefix length, as DShield has them.
    let range = format!("{first}/{third}").parse::<ipnet::IpNet>().ok();
    let ends_at_second = range.is_some_and(|range| second.parse::<IpAddr>() == Ok(range.broadcast()));
    match () {
        () if matches!(second, "-" | "–" | "to") && third.parse::<IpAddr>().is_ok() => {
            Some((format!("{first}-{third}").into(), after_third))
        }
        () if matches!(second, "netmask" | "mask") && third.parse::<Ipv4Addr>().is_ok() => {
            Some((format!("{first}/{third}").into(), after_third))
        }
        () if second.starts_with('/') || (second.starts_with('-') && second.len() > 1) => None,
        () if is_netmask => Some((format!("{first}/{second}").into(), after_second)),
        () if ends_at_second => Some((format!("{first}/{third}").into(), after_third)),
        () => Some((first.into(), rest)),
    }
}

fn from_json(line: &str) -> Option<[String; 2]> {
    if !line.starts_with('{') || line.len() > MAX_CELL_BYTES {
        return None;
    }
    let object: Value = serde_json::from_str(line).ok()?;
    let first_of = |names: &[&str]| names.iter().find_map(|name| object[name].as_str()).map(str::to_owned);
    match first_of(&ADDRESS_FIELDS) {
        Some(entry) => Some([entry, first_of(&["description", "comment", "sblid"]).unwrap_or_default()]),
        None => (object["type"] == "metadata").then(Default::default),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn published_forms_give_their_entry() {
        let cases = [
            ("192.0.2.1\t11", "192.0.2.1", "11"),
            ("192.0.2.0/24 ; SBL1", "192.0.2.0/24", "SBL1"),
            ("\"192.0.2.1\",scanner,2026 # old", "192.0.2.1", "scanner,2026 old"),
            ("192.0.2.1 - 192.0.2.9 , 000 , a host", "192.0.2.1-192.0.2.9", "000 , a host"),
            ("192.0.2.0 255.255.255.0", "192.0.2.0/255.255.255.0", ""),
            ("192.0.2.0\t192.0.2.255\t24\t513\tAS", "192.0.2.0/24", "513\tAS"),
            ("192.0.2.0 / 24", "192.0.2.0 / 24", ""),
            (r#"{"cidr":"2001:db8::/32","sblid":"SBL2"}"#, "2001:db8::/32", "SBL2"),
            (r#"{"type":"metadata","terms":"https://example.org/#a"}"#, "", ""),
        ];
        for (line, entry, description) in cases {
            assert_eq!(split(line), [entry, description], "{line}");
        }
    }

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn words_after_an_address_never_change_it(rest in "([ \t,;#|][a-zé0-9]{1,3}){0,4}") {
            let line = format!("192.0.2.1{rest}");
            prop_assert_eq!(&split(&line)[0], "192.0.2.1");
        }
    }
}
