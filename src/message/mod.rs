//! HTTP heads, the same whichever protocol carried them. They are reused from request to request.

mod fields;
mod request;

pub use fields::{Field, Fields, Known};
pub use request::RequestHead;

#[derive(Debug, Default)]
pub struct ResponseHead {
    pub status: u16,
    /// As the upstream spelled it; empty for the standard phrase.
    pub reason: String,
    pub fields: Fields,
}

impl ResponseHead {
    pub fn reset(&mut self, status: u16) {
        self.status = status;
        self.reason.clear();
        self.fields.clear();
    }
}

/// How long a message's body is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BodyLength {
    /// There is none, whatever `Content-Length` says (as in a reply to HEAD).
    #[default]
    Absent,
    Known(u64),
    Streamed,
}

impl BodyLength {
    pub fn is_empty(self) -> bool {
        matches!(self, Self::Absent | Self::Known(0))
    }
}
