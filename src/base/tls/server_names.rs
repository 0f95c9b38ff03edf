//! Chooses a certificate by the name that a client asks for (SNI).

use std::sync::Arc;

use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use webpki::EndEntityCert;

use crate::base::Map;

#[derive(Debug)]
pub struct ByServerName {
    first: Option<Arc<CertifiedKey>>,
    /// In lower case, wildcards as they are written. Of two certificates with one name, the earlier has it.
    by_name: Map<String, Arc<CertifiedKey>>,
}

impl ByServerName {
    pub fn new(pairs: Vec<CertifiedKey>) -> Self {
        let (pairs, mut by_name): (Vec<_>, Map<_, _>) = (pairs.into_iter().map(Arc::new).collect(), Map::default());
        for pair in &pairs {
            let parsed = pair.cert.first().and_then(|certificate| EndEntityCert::try_from(certificate).ok());
            for name in parsed.iter().flat_map(|parsed| parsed.valid_dns_names()) {
                by_name.entry(name.to_ascii_lowercase()).or_insert_with(|| Arc::clone(pair));
            }
        }
        Self { first: pairs.first().cloned(), by_name }
    }

    fn named(&self, name: &str) -> Option<&Arc<CertifiedKey>> {
        let name = name.trim_end_matches('.').to_ascii_lowercase();
        self.by_name.get(&name).or_else(|| self.by_name.get(&format!("*.{}", name.split_once('.')?.1)))
    }
}

impl ResolvesServerCert for ByServerName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        hello.server_name().and_then(|name| self.named(name)).or(self.first.as_ref()).cloned()
    }
}
