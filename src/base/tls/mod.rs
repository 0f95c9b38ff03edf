//! TLS settings for both ends of a connection, rebuilt when their files change.

mod own_authority;
mod server_names;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use self::own_authority::OwnAuthority;
use self::server_names::ByServerName;
use super::files;

pub const HTTP1: &[u8] = b"http/1.1";
pub const HTTP2: &[u8] = b"h2";

/// PEM files with a certificate chain and its private key.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KeyPair {
    pub cert: PathBuf,
    pub key: PathBuf,
}

/// Whom to believe when connecting out, and how to prove who we are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Trust {
    /// Replaces the system's authorities.
    pub ca: Option<PathBuf>,
    pub identity: Option<KeyPair>,
}

/// Serves the pair that has the name a client asks for, and else the first.
pub fn server(pairs: &[KeyPair], protocols: &'static [&'static [u8]]) -> anyhow::Result<Reloading<ServerConfig>> {
    Reloading::new(paths_of(pairs), move |paths| {
        let pairs = paths.chunks(2).map(|pair| KeyPair { cert: pair[0].clone(), key: pair[1].clone() }.certified());
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let resolver = ByServerName::new(pairs.collect::<anyhow::Result<_>>()?);
        let mut config = builder.with_no_client_auth().with_cert_resolver(Arc::new(resolver));
        config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
        Ok(config)
    })
}

pub fn paths_of(pairs: &[KeyPair]) -> Vec<PathBuf> {
    pairs.iter().flat_map(|pair| [pair.cert.clone(), pair.key.clone()]).collect()
}

impl KeyPair {
    pub fn certified(&self) -> anyhow::Result<CertifiedKey> {
        CertifiedKey::from_der(certificates(&self.cert)?, self.private_key()?, &provider())
            .with_context(|| self.mismatch())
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
        let named = self.ca.as_deref().map(certificates).transpose()?;
        let mut roots = RootCertStore::empty();
        roots
            .add_parsable_certificates(named.clone().unwrap_or_else(|| rustls_native_certs::load_native_certs().certs));
        let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let builder = match named {
            Some(named) => {
                builder.dangerous().with_custom_certificate_verifier(OwnAuthority::new(roots, named, provider())?)
            }
            None => builder.with_root_certificates(roots),
        };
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
    judged: Mutex<Vec<(PathBuf, Option<Vec<u8>>)>>,
    build: Box<Build<T>>,
}

type Build<T> = dyn Fn(&[PathBuf]) -> anyhow::Result<T> + Send + Sync;

impl<T> Reloading<T> {
    pub fn new(
        paths: Vec<PathBuf>,
        build: impl Fn(&[PathBuf]) -> anyhow::Result<T> + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let judged = Mutex::new(contents(&paths));
        Ok(Self { current: ArcSwap::from_pointee(build(&paths)?), judged, build: Box::new(build) })
    }

    pub fn current(&self) -> Arc<T> {
        self.current.load_full()
    }

    pub fn refresh(&self) {
        let paths: Vec<PathBuf> = self.judged.lock().iter().map(|(path, _)| path.clone()).collect();
        self.refresh_from(&paths);
    }

    /// From now on it is built from these files.
    pub fn refresh_from(&self, paths: &[PathBuf]) {
        let mut judged = self.judged.lock();
        let found = contents(paths);
        if *judged == found {
            return;
        }
        *judged = found;
        match (self.build)(paths) {
            Ok(value) => {
                self.current.store(Arc::new(value));
                tracing::info!(files = ?paths, "certificates reloaded");
            }
            Err(error) => tracing::warn!("keeping the certificates in use: {error:#}"),
        }
    }
}

fn contents(paths: &[PathBuf]) -> Vec<(PathBuf, Option<Vec<u8>>)> {
    paths.iter().map(|path| (path.clone(), read_pem(path).ok())).collect()
}
