//! The units of a request that are known only once its reply has come.

use std::sync::Arc;

use compact_str::CompactString;
use parking_lot::Mutex;

use super::tally::{Tally, Visitor, fixed_units};
use super::{Counts, Event, Recorder};
use crate::identity::clients::Client;

/// Dropping it adds the units to the caller's usage, at the time of the request.
pub struct Bill {
    tally: Arc<Mutex<Tally>>,
    /// Without its client and endpoint.
    visitor: Visitor<'static>,
    client: Option<Client>,
    endpoint: CompactString,
    /// A request's units are those of its dearest policy, and this many were recorded at admission.
    recorded: u64,
    units: u64,
}

impl Recorder {
    pub fn open_bill(&self, event: &Event<'_>) -> Bill {
        let Visitor { second, address, client, by_key, endpoint, is_pattern } = Visitor::of(event);
        Bill {
            tally: Arc::clone(&self.0),
            visitor: Visitor { second, address, client: None, by_key, endpoint: "", is_pattern },
            client: client.cloned(),
            endpoint: endpoint.into(),
            recorded: event.limits.iter().map(fixed_units).max().unwrap_or(0),
            units: 0,
        }
    }
}

impl Bill {
    pub fn add(&mut self, policy: &str, is_override: bool, units: u64) {
        self.units = self.units.max(units);
        self.tally.lock().add_to_policy(policy, is_override, Counts { units, ..Counts::default() });
    }
}

impl Drop for Bill {
    fn drop(&mut self) {
        if self.units > self.recorded {
            let visitor = Visitor { client: self.client.as_ref(), endpoint: &self.endpoint, ..self.visitor };
            self.tally.lock().add_visit(&visitor, Counts { units: self.units - self.recorded, ..Counts::default() });
        }
    }
}
