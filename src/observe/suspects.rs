//! Turns signs of bypass attempts into alerts and, under the ban rule, into offenders.

use std::net::IpAddr;

use compact_str::CompactString;

use super::alerts::Alerts;
use super::capped::Capped;
use super::tally::{Tally, Visit};
use super::{Alert, AlertKind, Suspicion};
use crate::base::clock::MINUTE;
use crate::config::settings::{BanRule, Settings};
use crate::identity::address;
use crate::identity::clients::Fingerprint;

/// Addresses watched at once, for each purpose.
const MAX_WATCHED: usize = 20_000;
/// Of the unknown keys that an address has sent, the latest this many are known again.
const KEYS_REMEMBERED: usize = 32;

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
    signs: Capped<(Suspicion, IpAddr), u64, MAX_WATCHED>,
    clients_by_address: Capped<IpAddr, Vec<CompactString>, MAX_WATCHED>,
    /// Each key with the time that it was last sent, oldest first.
    unknown_keys: Capped<IpAddr, Vec<(Fingerprint, u64)>, MAX_WATCHED>,
    /// When an address's count ends, and the count.
    offences: Capped<IpAddr, (u64, u64), MAX_WATCHED>,
    offenders: Vec<IpAddr>,
}

impl Suspects {
    pub fn add(&mut self, tally: &Tally, visits: &[Visit], settings: &Settings, now: u64, alerts: &mut Alerts) {
        if self.minute_started.abs_diff(now) >= MINUTE {
            self.minute_started = now;
            self.signs.clear();
            self.clients_by_address.clear();
            let memory = settings.bans.map_or(MINUTE, |rule| rule.within.max(MINUTE));
            self.unknown_keys.retain(|_, keys| {
                keys.retain(|(_, sent)| sent.abs_diff(now) < memory);
                !keys.is_empty()
            });
        }
        let counted = |seen| address::counted(seen, settings.address.ipv6_prefix).addr();
        let mut signs: Vec<_> = tally.suspicions.iter().map(|(sign, count)| (*sign, *count)).collect();
        for visit in visits {
            if let Some(seen) = self.note_client(visit) {
                signs.push(((Suspicion::KeyRotation, seen), 1));
            }
        }
        for &(seen, key) in tally.unknown_keys.keys() {
            if self.note_unknown_key(counted(seen), key, now) {
                signs.push(((Suspicion::KeyGuessing, seen), 1));
            }
        }
        for ((sign, seen), count) in signs {
            let address = counted(seen);
            let Some(entry) = self.signs.entry((sign, address)) else { continue };
            let total = entry.or_default();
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
    fn note_client(&mut self, visit: &Visit) -> Option<IpAddr> {
        let address = visit.seen_at.filter(|_| visit.by_key)?;
        let clients = self.clients_by_address.entry(address)?.or_default();
        let is_new = (clients.len() as u64) < Suspicion::KeyRotation.threshold() && !clients.contains(&visit.client);
        clients.extend(is_new.then(|| visit.client.clone()));
        is_new.then_some(address)
    }

    /// Whether the key is a fresh guess. Sending one wrong key again and again is a mistake, not an attack.
    fn note_unknown_key(&mut self, address: IpAddr, key: Fingerprint, now: u64) -> bool {
        let Some(entry) = self.unknown_keys.entry(address) else { return false };
        let keys = entry.or_default();
        let is_fresh = keys.iter().all(|(known, _)| *known != key);
        keys.retain(|(known, _)| *known != key);
        if keys.len() == KEYS_REMEMBERED {
            keys.remove(0);
        }
        keys.push((key, now));
        is_fresh
    }

    fn add_offences(&mut self, address: IpAddr, seen: IpAddr, count: u64, rule: BanRule, now: u64) {
        let Some(entry) = self.offences.entry(address) else { return };
        let (_, total) = entry.or_insert((now + rule.within, 0));
        *total += count;
        if *total >= rule.after {
            self.offences.remove(&address);
            self.offenders.push(seen);
        }
    }
}
