//! A certificate authority of the test's own.

use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use super::{Site, run};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    /// Writes its own certificate to `<name>.pem`.
    pub fn new(site: &Site, name: &str) -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        site.write(&format!("{name}.pem"), issuer.pem());
        Self(issuer)
    }

    /// Writes `<name>.crt` and `<name>.key`, good for the loopback address.
    pub fn issue(&self, site: &Site, name: &str) {
        let (key, mut parameters) =
            (KeyPair::generate().unwrap(), CertificateParams::new(["127.0.0.1".to_owned()]).unwrap());
        parameters.distinguished_name.push(DnType::CommonName, name);
        site.write(&format!("{name}.crt"), parameters.signed_by(&key, &self.0).unwrap().pem());
        site.write(&format!("{name}.key"), key.serialize_pem());
    }
}

impl Site {
    /// Writes `<name>.crt` and `<name>.key` as `openssl req -x509` does, which marks the certificate as an authority.
    pub fn sign_itself(&self, name: &str, alternative: &str) {
        let options = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -addext subjectAltName={alternative} -keyout {name}.key -out {name}.crt"
        );
        assert_eq!(run(Command::new("openssl").current_dir(self.path("")).args(options.split_whitespace()), b"").0, 0);
    }
}
