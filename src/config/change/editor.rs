//! Every change that the admin API and the `keys` command can make, whether to the files or to a fleet's records.

use ipnet::IpNet;

use crate::base::dates;
use crate::base::invalid::{Invalid, Parsed, quoted};
use crate::config::format::{Schema, Values};
use crate::config::{FileKind, Report, Vault};
use crate::identity::clients::Fingerprint;
use crate::identity::{networks, sealing};

pub type Edited<T = ()> = Result<T, EditError>;

#[derive(Debug, thiserror::Error)]
pub enum EditError {
    #[error("{0}")]
    Invalid(Report),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Unwritable(String),
    #[error("Redis does not answer, and the fleet's records cannot be changed without it")]
    Unavailable,
}

impl EditError {
    pub(super) fn no_policy(id: &str) -> Self {
        Self::NotFound(format!("there is no policy {}", quoted(id)))
    }

    pub(super) fn not_listed(network: IpNet) -> Self {
        Self::NotFound(format!("{} is not on the list", networks::format(network)))
    }

    pub(super) fn from_flag() -> Self {
        Self::Unwritable("the policy comes from the --limit flag".to_owned())
    }
}

impl From<Invalid> for EditError {
    fn from(invalid: Invalid) -> Self {
        let report = Report::default();
        report.error("request", 1, invalid);
        Self::Invalid(report)
    }
}

pub trait Editor {
    /// An entry that is there already gets the new expiry, or none, and any new description.
    fn add_to_list(
        &mut self,
        list: FileKind,
        network: IpNet,
        description: &str,
        expires: Option<u64>,
        now: u64,
    ) -> Edited;

    fn remove_from_list(&mut self, list: FileKind, network: IpNet) -> Edited;

    /// Creates the policy, or replaces its fields.
    fn put_policy(&mut self, id: &str, fields: &Values) -> Edited;

    fn delete_policy(&mut self, id: &str) -> Edited;

    /// Sets the named windows of a tier; `None` removes one.
    fn set_tier(&mut self, name: &str, limits: &[(&'static str, Option<i64>)]) -> Edited;

    fn set_contact_email(&mut self, email: &str) -> Edited;

    /// Columns that are not named stay. `None` removes the row, which brings back the built-in text.
    fn set_message(&mut self, kind: &str, values: Option<&Values>) -> Edited;

    fn add_key(&mut self, key: &NewKey) -> Edited;

    /// Sets columns of the keys' rows. A key that has none is passed over.
    fn change_keys(&mut self, ids: &[Fingerprint], values: &Values) -> Edited;

    /// A key whose row says so already is passed over.
    fn set_keys_active(&mut self, ids: &[Fingerprint], active: bool) -> Edited;
}

/// A key that has not been stored yet.
pub struct NewKey {
    pub api_key: String,
    pub client_name: String,
    pub tier: String,
    pub signing_secret: Option<String>,
    pub expires: Option<u64>,
}

impl NewKey {
    pub fn generate(client_name: &str, tier: &str, signs: bool, expires: Option<&str>) -> Parsed<Self> {
        Ok(Self {
            api_key: sealing::new_secret("gwk_"),
            client_name: client_name.trim().to_owned(),
            tier: tier.trim().to_lowercase(),
            signing_secret: signs.then(|| sealing::new_secret("gwsig_")),
            expires: expires.map(dates::parse).transpose()?,
        })
    }

    /// With its secrets sealed.
    pub(super) fn row(&self, vault: &Vault) -> Parsed<Values> {
        let keyring = vault.keyring_for_sealing()?;
        let secret = self.signing_secret.as_ref().map(|secret| keyring.seal(secret.as_bytes())).transpose()?;
        Ok(vec![
            ("api_key", keyring.seal(self.api_key.as_bytes())?),
            ("client_name", self.client_name.clone()),
            ("tier", self.tier.clone()),
            ("signing_secret", secret.unwrap_or_default()),
            ("expires", self.expires.map(dates::format).unwrap_or_default()),
        ])
    }
}

/// Every column of a policy, with a key's id in place of the key.
pub(super) fn policy_row(id: &str, fields: &Values) -> Values {
    let text = |column: &'static str| match fields.iter().find(|(name, _)| *name == column).map(|(_, text)| &**text) {
        _ if column == "id" => id.to_owned(),
        Some(key) if column == "api_key" && !matches!(key, "" | "*") && !sealing::is_sealed(key) => {
            Fingerprint::of_key_or_id(key).to_string()
        }
        text => text.unwrap_or("").to_owned(),
    };
    Schema::of(FileKind::Policies).columns.iter().map(|column| (*column, text(column))).collect()
}
