//! The keys and secrets that our own examples print, which anyone may try.

use super::Reader;
use crate::base::invalid::Fault;
use crate::config::format::Row;

/// A test holds this against `config/` and the manual.
const PUBLIC: [&str; 9] = [
    "an-example-secret-that-everyone-knows",
    "key-for-acme",
    "example-free-key",
    "example-basic-key",
    "example-standard-key",
    "example-premium-key",
    "example-enterprise-key",
    "example-search-key",
    "example-support-key",
];

impl Reader<'_> {
    pub(super) fn note_if_public(&self, row: &Row<'_>, field: &str, secret: &str) {
        if secret.starts_with("${") && secret.ends_with('}') && row.file.ends_with(".csv") {
            let cause = "variables do not expand in a CSV file, so this very text is the secret";
            row.warn(field, Fault::PublicSecret.because(cause, "make a key with `gateway keys add`"));
        }
        if self.is_exposed.get() && PUBLIC.contains(&secret) {
            let cause = "this value is printed in the gateway's examples, and the listener is open to the network";
            row.warn(field, Fault::PublicSecret.because(cause, "replace it with one of your own"));
        }
    }
}
