//! Who may use the admin API: users with a password and TOTP, their sessions, and tokens for automation.

mod accounts;
mod book;
mod logins;
mod sessions;
mod shared;
mod totp;

pub use accounts::Accounts;
pub use book::{AutomationToken, Book, User};
pub use logins::{Attempt, Logins, csrf_token};
use serde::{Deserialize, Serialize};
pub use sessions::Sessions;
pub use totp::Seed;

/// Each can do all that the one before can.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    utoipa::ToSchema,
    clap::ValueEnum,
    strum::IntoStaticStr,
)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Viewer,
    Operator,
    Admin,
}

impl Role {
    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// The caller of an admin route.
#[derive(Clone, Debug)]
pub struct Principal {
    pub name: String,
    pub role: Role,
    /// The session's secret; `None` for an automation token.
    pub session: Option<String>,
    /// Why they are making this change, for the audit trail.
    pub reason: String,
}

impl Principal {
    /// A reason in the request's body goes before one in its header.
    pub fn because(self, reason: Option<String>) -> Self {
        Self { reason: reason.filter(|reason| !reason.is_empty()).unwrap_or(self.reason), ..self }
    }
}
