//! One-time codes as authenticator apps make them: SHA-1, six digits, every 30 seconds.

use qrcode::QrCode;
use totp_rs::{Builder, Totp};

use crate::base::clock::SECOND;

#[derive(Clone)]
pub struct Seed(pub Vec<u8>);

impl Seed {
    pub fn generate() -> Self {
        Self(crate::base::random::<20>().to_vec())
    }

    /// The 30-second step that `code` belongs to, if that is this one or next to it.
    pub fn step_of(&self, code: &str, now: u64) -> Option<u64> {
        self.generator("").check(&code.replace(' ', ""), now / SECOND)
    }

    pub fn uri(&self, user: &str) -> String {
        self.generator(user).to_url().unwrap_or_default()
    }

    pub fn base32(&self) -> String {
        self.generator("").secret().to_base32()
    }

    pub fn qr_code(&self, user: &str) -> Option<QrCode> {
        QrCode::new(self.uri(user)).ok()
    }

    fn generator(&self, user: &str) -> Totp {
        let builder = Builder::new().with_secret(self.0.clone()).with_skew(1);
        builder.with_issuer(Some("gateway")).with_account_name(user).build_noncompliant()
    }
}
