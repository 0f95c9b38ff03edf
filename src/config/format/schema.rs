//! The columns of each CSV file.

use crate::base::masking;
use crate::config::FileKind;
use crate::identity::clients::column_name;

/// How much of a row's text an error may repeat. One stray separator moves a secret under any heading.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Secrets {
    #[default]
    None,
    /// The row may hold an API key, among patterns, rates and lists that an error should show.
    Key,
    /// The row may hold a signing secret, which can be any text.
    Any,
}

impl Secrets {
    pub fn may_show(self, text: &str) -> bool {
        match self {
            Self::None => true,
            Self::Key => masking::is_word_or_date(text) || text.contains([' ', '/']),
            Self::Any => masking::is_word_or_date(text),
        }
    }
}

/// What one kind of file holds.
pub struct Schema {
    pub columns: &'static [&'static str],
    pub required: &'static [&'static str],
    /// Other names for columns, as `(other, column)`.
    aliases: &'static [(&'static str, &'static str)],
    /// Whether the file may be a bare list with no header.
    pub may_be_bare: bool,
    /// Whether the cells of unknown columns are read too, since a policy may take a limit from them.
    pub has_own_columns: bool,
}

/// Accepted and never read.
const LEGACY_COLUMN: &str = "request_count";

const CLIENTS: Schema = Schema {
    columns: &["api_key", "client_name", "tier", "signing_secret", "expires", "active"],
    required: &["api_key", "client_name", "tier"],
    aliases: &[("classification", "tier")],
    has_own_columns: true,
    may_be_bare: false,
};

const CLIENT_CIDR: Schema = Schema {
    columns: &["client_name", "cidr_range", "tier"],
    required: &["client_name", "cidr_range"],
    has_own_columns: false,
    ..CLIENTS
};

const ADDRESS_LIST: Schema = Schema {
    columns: &["ip_or_cidr", "description", "added_date", "expires"],
    required: &["ip_or_cidr"],
    aliases: &[("ip", "ip_or_cidr")],
    may_be_bare: true,
    has_own_columns: false,
};

const POLICIES: Schema = Schema {
    columns: &[
        "id",
        "endpoint",
        "method",
        "host",
        "client",
        "api_key",
        "ip_or_cidr",
        "tier",
        "when",
        "limit",
        "limit_from",
        "window",
        "calendar",
        "per",
        "algorithm",
        "burst",
        "max_wait",
        "layer",
        "cost",
        "reserve",
        "count_on",
        "reset_on",
        "mode",
        "on_missing",
        "message",
        "on_failure",
        "headers",
        "description",
    ],
    required: &["limit"],
    aliases: &[],
    has_own_columns: false,
    may_be_bare: false,
};

const MESSAGES: Schema = Schema {
    columns: &["block_type", "message_template", "description", "body_template", "content_type"],
    required: &["block_type", "message_template"],
    ..POLICIES
};

impl Schema {
    /// The settings file holds policies too.
    pub fn of(kind: FileKind) -> &'static Self {
        match kind {
            FileKind::Clients => &CLIENTS,
            FileKind::ClientCidr => &CLIENT_CIDR,
            FileKind::Allowlist | FileKind::Blocklist => &ADDRESS_LIST,
            FileKind::Policies | FileKind::Settings => &POLICIES,
            FileKind::Messages => &MESSAGES,
        }
    }

    /// What a row of this kind may hold, if it has an `api_key` or should have one.
    pub fn secrets(&self, has_key: bool) -> Secrets {
        if self.columns.contains(&"signing_secret") {
            Secrets::Any
        } else if has_key {
            Secrets::Key
        } else {
            Secrets::None
        }
    }

    /// The column that a heading names, whatever its case and spacing: `API Key`, `apiKey` and `api_key` are one.
    pub fn column(&self, heading: &str) -> Option<&'static str> {
        let heading = column_name(heading);
        let own_names = self.columns.iter().chain([&LEGACY_COLUMN]).map(|column| (*column, *column));
        own_names
            .chain(self.aliases.iter().copied())
            .find(|(name, _)| column_name(name) == heading)
            .map(|(_, column)| column)
    }
}
