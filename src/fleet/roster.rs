//! Which gateways are alive, and whether their files differ.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::register::Register;
use crate::base::clock::{HOUR, SECOND};
use crate::config::change::Live;
use crate::store::Unavailable;

const SHEET: &str = "gateways";
/// A gateway that has not reported for this long is taken to be gone.
const SILENCE: u64 = 15 * SECOND;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Member {
    pub name: String,
    pub version: String,
    pub files_digest: String,
    #[serde(default)]
    pub wording_digest: String,
    /// By Redis's clock.
    pub last_seen: u64,
    /// The version of the fleet's records that it has.
    pub records_version: u64,
    /// Why it is not running on its files and the latest records, if it is not.
    pub problem: Option<String>,
}

impl Member {
    pub fn differ(members: &[Self]) -> bool {
        members.iter().any(|member| member.files_digest != members[0].files_digest)
    }
}

pub struct Roster {
    register: Arc<Register>,
    pub name: String,
}

impl Roster {
    pub const REPORT_EVERY: u64 = 5 * SECOND;

    pub fn new(register: Arc<Register>, name: String) -> Self {
        Self { register, name }
    }

    pub fn own(&self, config: &Live) -> Member {
        let stats = config.stats();
        Member {
            name: self.name.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            files_digest: format!("{:016x}", config.peek().files_digest),
            wording_digest: format!("{:016x}", config.peek().wording_digest),
            last_seen: self.register.clock.now(),
            records_version: stats.current_version,
            problem: self
                .register
                .standing()
                .problem()
                .map(str::to_owned)
                .or(stats.errors.first().map(ToString::to_string)),
        }
    }

    /// The live gateways by name, `own` among them.
    pub fn members(&self, own: Member) -> Result<Vec<Member>, Unavailable> {
        self.members_at(Member { last_seen: self.time()?, ..own })
    }

    /// Says that this gateway is alive. Also returns whether Redis did not know, as when it has lost its data.
    pub fn report(&self, own: Member) -> Result<(Vec<Member>, bool), Unavailable> {
        let own = Member { last_seen: self.time()?, ..own };
        let is_new = self.register.pin(SHEET, &own, HOUR)?;
        Ok((self.members_at(own)?, is_new))
    }

    pub fn leave(&self) -> Result<(), Unavailable> {
        self.register.pinboard(async |board| board.unpin(SHEET, &self.register.origin).await)
    }

    fn members_at(&self, own: Member) -> Result<Vec<Member>, Unavailable> {
        let (now, mut members) = (own.last_seen, vec![own]);
        for (origin, member) in self.register.read_others::<Member>(SHEET)? {
            match member.last_seen.abs_diff(now) {
                ..SILENCE => members.push(member),
                HOUR.. => self.register.pinboard(async |board| board.unpin(SHEET, &origin).await)?,
                _ => {}
            }
        }
        members.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(members)
    }

    fn time(&self) -> Result<u64, Unavailable> {
        self.register.pinboard(async |board| board.time().await)
    }
}
