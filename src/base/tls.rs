//! TLS settings for both ends of a connection, rebuilt when their files change.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::files;

pub const HTTP1: &[u8] = b"http/1.1";
pub const HTTP2: &[u8] = b"h2";

/// PEM files with a certificate chain and its private key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyPair {
    pub cert: PathBuf,
    pub key: PathBuf,
}

/// Whom to believe when connecting out, and how to prove who we are.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trust {
    /// Replaces the system's authorities.
    pub ca: Option<PathBuf>,
    pub identity: Option<KeyPair>,
}

impl KeyPair {
    pub fn server_config(&self, protocols: &[&[u8]]) -> anyhow::Result<ServerConfig> {
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth();
        let config = builder.with_single_cert(certificates(&self.cert)?, self.private_key()?);
        let mut config = config.with_context(|| self.mismatch())?;
        config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
        Ok(config)
    }

    pub fn reloading(&self, protocols: &'static [&'static [u8]]) -> anyhow::Result<Reloading<ServerConfig>> {
        let pair = self.clone();
        Reloading::new(vec![self.cert.clone(), self.key.clone()], move || pair.server_config(protocols))
    }

    fn private_key(&self) -> anyhow::Result<PrivateKeyDer<'static>> {
        let key = PrivateKeyDer::from_pem_slice(&read_pem(&self.key)?).ok();
        key.with_context(|| format!("{} holds no unencrypted PEM private key", self.key.display()))
    }

    fn mismatch(&self) -> String {
        format!("{} and {} are not a usable pair", self.cert.display(), self.key.display())
    }
}

impl Trust {
    pub fn client_config(&self) -> anyhow::Result<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match &self.ca {
            Some(path) => certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let builder = builder.with_root_certificates(roots);
        let Some(pair) = &self.identity else { return Ok(builder.with_no_client_auth()) };
        builder.with_client_auth_cert(certificates(&pair.cert)?, pair.private_key()?).with_context(|| pair.mismatch())
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        let pair = self.identity.iter().flat_map(|pair| [&pair.cert, &pair.key]);
        self.ca.iter().chain(pair).cloned().collect()
    }
}

pub fn read_pem(path: &Path) -> anyhow::Result<Vec<u8>> {
    let bytes = files::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    bytes.with_context(|| format!("{} does not exist", path.display()))
}

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let chain = CertificateDer::pem_slice_iter(&read_pem(path)?).collect::<Result<Vec<_>, _>>().unwrap_or_default();
    ensure!(!chain.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(chain)
}

/// A value built from files. While they are unusable, as between a new certificate and its key, the old one stays.
pub struct Reloading<T> {
    current: ArcSwap<T>,
    paths: Vec<PathBuf>,
    judged: Mutex<Vec<Option<Vec<u8>>>>,
    build: Box<dyn Fn() -> anyhow::Result<T> + Send + Sync>,
}

impl<T> Reloading<T> {
    pub fn new(
        paths: Vec<PathBuf>,
        build: impl Fn() -> anyhow::Result<T> + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let judged = Mutex::new(contents(&paths));
        Ok(Self { current: ArcSwap::from_pointee(build()?), paths, judged, build: Box::new(build) })
    }

    pub fn current(&self) -> Arc<T> {
        self.current.load_full()
    }

    pub fn refresh(&self) {
        let mut judged = self.judged.lock();
        let found = contents(&self.paths);
        if *judged == found {
            return;
        }
        *judged = found;
        match (self.build)() {
            Ok(value) => {
                self.current.store(Arc::new(value));
                tracing::info!(files = ?self.paths, "certificates reloaded");
            }
            Err(error) => tracing::warn!("keeping the certificates in use: {error:#}"),
        }
    }
}

fn contents(paths: &[PathBuf]) -> Vec<Option<Vec<u8>>> {
    paths.iter().map(|path| read_pem(path).ok()).collect()
}
