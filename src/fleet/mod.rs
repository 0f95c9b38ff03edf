//! Gateways that are administered as one, through the Redis that they share.
//!
//! What admins decide is sealed and kept in the ledger. What the gateways observe is sealed and pinned up beside it. Most
//! calls here wait for Redis, and so are for threads other than the runtime's own.

mod figures;
mod history;
mod keeper;
mod register;
mod roster;
mod sealed;
mod traffic;

use std::sync::Arc;

pub use figures::Figures;
pub use keeper::{Keeper, saved_records};
pub use register::{Register, Standing};
pub use roster::{Member, Roster};
pub use traffic::Traffic;

use crate::config::change::Live;
use crate::observe::Observer;

pub struct Fleet {
    pub register: Arc<Register>,
    pub keeper: Keeper,
    pub roster: Roster,
    pub figures: Figures,
    pub traffic: Traffic,
}

impl Fleet {
    pub fn new(name: String, register: Register, config: Arc<Live>, observer: Arc<Observer>) -> Self {
        let register = Arc::new(register);
        Self {
            keeper: Keeper::new(Arc::clone(&register), Arc::clone(&config)),
            roster: Roster::new(Arc::clone(&register), name),
            figures: Figures::new(Arc::clone(&register), config, Arc::clone(&observer)),
            traffic: Traffic::new(Arc::clone(&register), observer),
            register,
        }
    }
}
