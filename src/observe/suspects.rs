//! Turns signs of bypass attempts into alerts and, under the ban rule, into offenders.

use std::net::IpAddr;

use compact_str::CompactString;

use super::alerts::Alerts;
use super::tally::{Tally, Visit};
use super::{Alert, AlertKind, Suspicion};
use crate::base::Map;
use crate::base::clock::MINUTE;
use crate::config::settings::{BanRule, Settings};
use crate::identity::address;

/// Addresses watched at once, for each purpose.
const MAX_WATCHED: usize = 20_000;

impl Suspicion {
    /// How many in a minute, from one address, make an alert.
    fn threshold(self) -> u64 {
        match self {
            Self::SpoofedForwarding | Self::BadSignature | Self::ForgedToken | Self::DisguisedPath => 1,
            Self::KeyGuessing | Self::KeyRotation => 5,
            Self::Hammering => 20,
        }
    }

    /// Shared proxies and careless clients give the other signs too, so those never lead to a ban.
    fn is_offence(self) -> bool {
        matches!(self, Self::KeyGuessing | Self::BadSignature | Self::ForgedToken | Self::Hammering)
    }

    fn description(self) -> &'static str {
        match self {
            Self::SpoofedForwarding => "sent forwarding headers but is not a trusted proxy",
            Self::KeyGuessing => "is trying API keys that do not exist",
            Self::KeyRotation => "is rotating through the keys of several clients",
            Self::BadSignature => "sent a bad or replayed signature",
            Self::ForgedToken => "sent a forged token",
            Self::DisguisedPath => "disguised a path with dot segments or escapes",
            Self::Hammering => "keeps sending requests after being refused",
        }
    }
}

#[derive(Default)]
pub struct Suspects {
    minute_started: u64,
    signs: Map<(Suspicion, IpAddr), u64>,
    clients_by_address: Map<IpAddr, Vec<CompactString>>,
    /// When an address's count ends, and the count.
    offences: Map<IpAddr, (u64, u64)>,
    offenders: Vec<IpAddr>,
}

impl Suspects {
    pub fn add(&mut self, tally: &Tally, visits: &[Visit], settings: &Settings, now: u64, alerts: &mut Alerts) {
        if self.minute_started.abs_diff(now) >= MINUTE {
            self.minute_started = now;
            self.signs.clear();
            self.clients_by_address.clear();
        }
        let rotations: Vec<_> = visits.iter().filter_map(|visit| self.new_client_at(visit)).collect();
        let rotations = rotations.into_iter().map(|address| ((Suspicion::KeyRotation, address), 1));
        for ((sign, seen), count) in tally.suspicions.iter().map(|(key, count)| (*key, *count)).chain(rotations) {
            let address = address::counted(seen, settings.address.ipv6_prefix).addr();
            if self.signs.len() >= MAX_WATCHED && !self.signs.contains_key(&(sign, address)) {
                continue;
            }
            let total = self.signs.entry((sign, address)).or_default();
            let before = std::mem::replace(total, *total + count);
            if (before + 1..=*total).contains(&sign.threshold()) {
                let alert = Alert::new(AlertKind::BypassAttempt, now, format!("{seen} {}", sign.description()));
                alerts.raise(Alert { sign: Some(sign), ..alert.about(&seen) });
            }
            // A few refusals are what a limit is for.
            let forgiven = if sign == Suspicion::Hammering { sign.threshold().saturating_sub(before) } else { 0 };
            if let Some(rule) = settings.bans.filter(|_| sign.is_offence() && count > forgiven) {
                self.add_offences(address, seen, count - forgiven, rule, now);
            }
        }
    }

    pub fn take_offenders(&mut self, now: u64) -> Vec<IpAddr> {
        self.offences.retain(|_, (ends, _)| now < *ends);
        std::mem::take(&mut self.offenders)
    }

    /// The visit's address, if a key has brought a client there that was not there before.
    fn new_client_at(&mut self, visit: &Visit) -> Option<IpAddr> {
        let address = visit.seen_at.filter(|_| visit.by_key)?;
        if self.clients_by_address.len() >= MAX_WATCHED && !self.clients_by_address.contains_key(&address) {
            return None;
        }
        let clients = self.clients_by_address.entry(address).or_default();
        let is_new = (clients.len() as u64) < Suspicion::KeyRotation.threshold() && !clients.contains(&visit.client);
        clients.extend(is_new.then(|| visit.client.clone()));
        is_new.then_some(address)
    }

    fn add_offences(&mut self, address: IpAddr, seen: IpAddr, count: u64, rule: BanRule, now: u64) {
        if self.offences.len() >= MAX_WATCHED && !self.offences.contains_key(&address) {
            return;
        }
        let (_, total) = self.offences.entry(address).or_insert((now + rule.within, 0));
        *total += count;
        if *total >= rule.after {
            self.offences.remove(&address);
            self.offenders.push(seen);
        }
    }
}
