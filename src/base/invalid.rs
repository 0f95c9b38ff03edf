//! Why a value that a person typed cannot be used.

use serde::Serialize;

use super::masking::mask;

/// The `type` of a problem in a report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Fault {
    SyntaxError,
    MissingRequired,
    TypeError,
    RangeError,
    UnknownField,
    UnknownTier,
    DuplicatePolicyId,
    InvalidCidrMask,
    WindowLogicError,
    TierHierarchyViolation,
    DuplicateApiKey,
    IpListConflict,
    UnusableKey,
    FileError,
    SealedValueError,
    ConflictingSettings,
    HighLimit,
    UnreachablePolicy,
    UnreachableRoute,
    NeverAdmits,
    AnonymousUnlimited,
    PlainSecret,
    RevokedKey,
    DefaultUsed,
    IgnoredLine,
    AmbiguousValue,
    RestartRequired,
    NoEffect,
    NeverPresent,
    PublicSecret,
}

impl std::fmt::Display for Fault {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(formatter)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; {remedy}")]
pub struct Invalid {
    pub fault: Fault,
    pub cause: String,
    pub remedy: String,
}

pub type Parsed<T> = Result<T, Invalid>;

impl Fault {
    pub fn because(self, cause: impl Into<String>, remedy: impl Into<String>) -> Invalid {
        Invalid { fault: self, cause: cause.into(), remedy: remedy.into() }
    }
}

/// `text` is not a `kind`.
pub fn not_a(text: &str, kind: &str, remedy: impl Into<String>) -> Invalid {
    Fault::TypeError.because(format!("{} is not {kind}", quoted(text)), remedy)
}

/// A person's text for use in a message: shortened, masked, and with control characters escaped.
pub fn quoted(text: &str) -> String {
    // Masked before it is cut, because half a URL no longer shows where its password is.
    let masked = mask(super::clip(text, 4096));
    let start = super::clip(&masked, 80);
    format!("{start:?}{}", if start.len() < masked.len() { "…" } else { "" })
}

/// Suggests the known name that `typed` is closest to, or lists them if none is close.
pub fn suggest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let typed = super::clip(typed, 80).to_lowercase();
    let scored = known.iter().map(|name| (strsim::jaro_winkler(&typed, name), name));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((likeness, name)) if likeness > 0.75 => format!("did you mean `{name}`?"),
        Some(_) => format!("use one of: {}", known.join(", ")),
        None => "none is defined".to_owned(),
    }
}
