//! The errors with which a cluster says that it did nothing, and where to ask instead.

use redis::RedisError;

use super::connection::Address;
use super::keys::SLOTS;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Redirect {
    Moved {
        slot: u16,
        to: Address,
    },
    /// The slot is being moved, and these keys are not at its old home.
    Ask(Address),
    /// The keys are not all in one place: some have been moved already, or the server has slots that we did not know of.
    Scattered,
}

impl Redirect {
    /// `sender` is the node that gave the error.
    pub fn of(error: &RedisError, sender: &Address) -> Option<Self> {
        Self::parse(error.code()?, error.detail().unwrap_or(""), sender)
    }

    fn parse(code: &str, detail: &str, sender: &Address) -> Option<Self> {
        if matches!(code, "TRYAGAIN" | "CROSSSLOT") {
            return Some(Self::Scattered);
        }
        let (slot, place) = detail.split_once(' ')?;
        let (host, port) = place.rsplit_once(':')?;
        let (slot, to) = (slot.parse().ok()?, announced(host, port.parse().ok()?, sender));
        match code {
            "MOVED" if usize::from(slot) < SLOTS => Some(Self::Moved { slot, to }),
            "ASK" => Some(Self::Ask(to)),
            _ => None,
        }
    }
}

/// A node that does not know its own address, or is behind a load balancer, names no host.
pub fn announced(host: &str, port: u16, sender: &Address) -> Address {
    let host = if matches!(host, "" | "?") { &sender.host } else { host.trim_matches(['[', ']']) };
    Address { host: host.to_owned(), port }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::seeded())]

        #[test]
        fn a_move_names_a_real_slot_and_any_form_of_host(slot: u16, host in r"|10\.0\.0\.1|fe80::1|node-1\.test", port: u16) {
            let sender = Address { host: "sender".to_owned(), port: 1 };
            let to = Address { host: if host.is_empty() { sender.host.clone() } else { host.clone() }, port };
            let expected = (slot < 16_384).then_some(Redirect::Moved { slot, to });
            prop_assert_eq!(Redirect::parse("MOVED", &format!("{slot} {host}:{port}"), &sender), expected);
        }
    }
}
