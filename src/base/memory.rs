//! Stops the reading of a file before it meets a limit on the process's address space, which would end the process.

use rustix::process::{Resource, getrlimit};

use super::invalid::{Fault, Parsed};

/// The rest is for what is built after reading, and for address space that is reserved but not in use.
const USABLE_PERCENT: u64 = 80;

/// Fails if there is such a limit, and what is in use and `more` bytes together come too near it.
pub fn check_room_for(more: u64) -> Parsed<()> {
    match getrlimit(Resource::As).current {
        Some(limit) if resident_bytes().unwrap_or(0).saturating_add(more) > limit / 100 * USABLE_PERCENT => {
            let cause = format!("the files need more memory than the process's limit of {} MiB allows", limit >> 20);
            Err(Fault::RangeError.because(cause, "make them smaller, or raise the limit"))
        }
        _ => Ok(()),
    }
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.trim().strip_suffix(" kB")?;
    Some(kib.parse::<u64>().ok()? << 10)
}
