//! Limits on open connections, in total and for each address.

use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::base::Map;

#[derive(Default)]
pub struct Gate {
    open: AtomicUsize,
    by_address: Mutex<Map<IpAddr, usize>>,
}

/// One address's place at the gate, given up when dropped.
pub(super) struct Pass<'a>(&'a Gate, IpAddr);

impl Gate {
    pub fn open_connections(&self) -> usize {
        self.open.load(Relaxed)
    }

    pub(super) fn opened(&self) {
        self.open.fetch_add(1, Relaxed);
    }

    pub(super) fn closed(&self) {
        self.open.fetch_sub(1, Relaxed);
    }

    pub(super) fn admit(&self, address: IpAddr, most: usize) -> Option<Pass<'_>> {
        let mut by_address = self.by_address.lock();
        let count = by_address.entry(address).or_default();
        (*count < most).then(|| {
            *count += 1;
            Pass(self, address)
        })
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.0.by_address.lock().entry(self.1) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
