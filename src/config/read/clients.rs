//! `clients.csv` and `client_cidr.csv`.

use std::collections::hash_map::Entry;

use super::Reader;
use super::own_numbers::Unreadable;
use crate::base::invalid::{Fault, Parsed, not_a, quoted};
use crate::base::{Map, dates, values};
use crate::config::format::Row;
use crate::config::{Severity, Tiers, records};
use crate::identity::clients::{ApiKey, Client, Clients, Fingerprint, SigningSecret, TierId, is_well_formed_key};
use crate::identity::networks::NetworkMap;
use crate::identity::{jwt, networks, sealing};

const MAX_NAME_BYTES: usize = 256;
const YEAR_2000: u64 = 946_684_800_000;

pub struct Collector<'a> {
    reader: &'a Reader<'a>,
    tiers: &'a Tiers,
    decides_only: bool,
    keys: Map<Fingerprint, ApiKey>,
    ranges: NetworkMap<Client>,
    signing_secrets: Map<u64, Vec<SigningSecret>>,
    /// Built when the first range needs its client's tier.
    tier_by_subject: Option<Map<u64, (u32, Option<TierId>)>>,
    warned_of_plain_secret: bool,
    unreadable: Unreadable,
}

impl<'a> Collector<'a> {
    pub fn new(reader: &'a Reader<'a>, tiers: &'a Tiers, decides_only: bool) -> Self {
        Self {
            reader,
            tiers,
            decides_only,
            keys: Map::default(),
            ranges: NetworkMap::default(),
            signing_secrets: Map::default(),
            tier_by_subject: None,
            warned_of_plain_secret: false,
            unreadable: Unreadable::default(),
        }
    }

    pub fn add_key(&mut self, row: &Row<'_>) {
        let reveal =
            |field, text: &str| self.reader.reveal(text).inspect(|plain| self.reader.note_if_public(row, field, plain));
        let key = row.require("api_key", |text| api_key(&reveal("api_key", text)?));
        let name = row.require("client_name", client_name);
        let tier = row.require("tier", |name| self.tiers.find(name));
        let secret = row.get("signing_secret", |text| reveal("signing_secret", unmangled(text)?));
        let expires = expiry(row).unwrap_or(u64::MAX);
        let active = row.get("active", values::boolean).unwrap_or(true);
        self.warn_of_plain_secret(row);
        let Some((key, name)) = key.zip(name) else { return };
        let client = Client { numbers: self.unreadable.sift(row), ..Client::new(&name, tier) };
        match self.keys.entry(key) {
            Entry::Occupied(first) => {
                let cause = format!("the same key is on line {}, and that row wins", first.get().line);
                row.report(
                    Severity::Tolerated,
                    "api_key",
                    Fault::DuplicateApiKey.because(cause, "give each row its own key"),
                );
            }
            Entry::Vacant(place) => {
                if let Some(secret) = secret.filter(|_| active) {
                    let secrets = self.signing_secrets.entry(client.subject).or_default();
                    secrets.push(SigningSecret { bytes: secret.into_bytes(), key, expires });
                    check_signer(row, &name, self.decides_only);
                }
                place.insert(ApiKey {
                    client,
                    expires,
                    active,
                    line: row.line as u32,
                    is_recorded: records::is_label(row.file),
                });
            }
        }
    }

    pub fn add_range(&mut self, row: &Row<'_>) {
        let name = row.require("client_name", client_name);
        let range = row.require("cidr_range", networks::parse);
        let tier = row.get("tier", |name| self.tiers.find(name));
        let Some((name, range)) = name.zip(range) else { return };
        let mut client = Client::new(&name, tier);
        client.tier = tier.or_else(|| self.tier_of_keys(client.subject));
        let owner = self.ranges.entry(range, || client);
        if owner.name != name {
            let cause = format!("{range} already belongs to {}", owner.name);
            row.error("cidr_range", Fault::ConflictingSettings.because(cause, "give a range to one client only"));
        }
    }

    pub fn finish(self) -> (Clients, Unreadable) {
        (Clients::new(self.keys, self.ranges, self.signing_secrets), self.unreadable)
    }

    /// The tier on the client's first row in the clients file.
    fn tier_of_keys(&mut self, subject: u64) -> Option<TierId> {
        let by_subject = self.tier_by_subject.get_or_insert_with(|| {
            let mut by_subject = Map::default();
            for key in self.keys.values() {
                let row = (key.line, key.client.tier);
                by_subject.entry(key.client.subject).and_modify(|first| *first = row.min(*first)).or_insert(row);
            }
            by_subject
        });
        by_subject.get(&subject)?.1
    }

    fn warn_of_plain_secret(&mut self, row: &Row<'_>) {
        let is_plain = |name: &&'static str| row.text(name).is_some_and(|text| !sealing::is_sealed(text));
        if let Some(name) =
            ["api_key", "signing_secret"].into_iter().find(is_plain).filter(|_| !self.warned_of_plain_secret)
        {
            self.warned_of_plain_secret = true;
            row.warn(
                name,
                Fault::PlainSecret
                    .because("the file holds keys in plain text", "seal them with `gateway keys encrypt`"),
            );
        }
    }
}

/// The row's `expires`, or `None` if it has none or says `never`.
pub fn expiry(row: &Row<'_>) -> Option<u64> {
    let parse = |text: &str| if text.eq_ignore_ascii_case("never") { Ok(None) } else { dates::parse(text).map(Some) };
    let expires = row.get("expires", parse).flatten()?;
    if expires < YEAR_2000 {
        let cause = format!("{} is before the year 2000, so the row has expired", quoted(row.text("expires")?));
        row.warn("expires", Fault::NoEffect.because(cause, "write the year in full, or leave it empty for no end"));
    }
    Some(expires)
}

/// The errors do not repeat the key.
pub fn api_key(key: &str) -> Parsed<Fingerprint> {
    if !is_well_formed_key(unmangled(key)?.as_bytes()) {
        let cause = "the key holds a space or a character outside ASCII, or is over 512 long";
        return Err(Fault::TypeError.because(cause, "use letters, digits and punctuation only"));
    }
    Ok(Fingerprint::of(key))
}

/// Refuses what a spreadsheet makes of a long run of digits, such as `1.2E+11` or `120000.0`.
fn unmangled(text: &str) -> Parsed<&str> {
    let is_number = text.starts_with(|c: char| c.is_ascii_digit()) && text.replace(',', ".").parse::<f64>().is_ok();
    if is_number && (text.contains("E+") || text.contains("e+") || text.ends_with(".0") || text.ends_with(".00")) {
        let cause = "a spreadsheet has turned this cell into a number (like 1.2E+11), which loses digits";
        return Err(Fault::TypeError.because(cause, "format the column as text and type the value again"));
    }
    Ok(text)
}

fn client_name(text: &str) -> Parsed<String> {
    if text.len() > MAX_NAME_BYTES || text.starts_with(jwt::NAME_PREFIX) || text.contains(char::is_control) {
        return Err(not_a(text, "a client name", "use one line of up to 256 bytes that does not start with jwt:"));
    }
    values::text(text)
}

fn check_signer(row: &Row<'_>, name: &str, decides_only: bool) {
    let conflict = |cause, remedy| row.error("signing_secret", Fault::ConflictingSettings.because(cause, remedy));
    if decides_only {
        conflict("a signature covers the body, which decision mode never sees", "remove the secret or set an upstream");
    }
    if !name.is_ascii() {
        conflict("a signature's keyid is the client's name, and can hold only ASCII", "rename the client");
    }
}
