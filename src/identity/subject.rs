//! The numbers that stand for callers and other counted values.

use std::net::IpAddr;

use super::address;
use crate::limit::digest;

pub fn of_client(name: &str) -> u64 {
    digest(b'c', name.as_bytes())
}

pub fn of_address(address: IpAddr, ipv6_prefix: u8) -> u64 {
    match address::counted(address, ipv6_prefix).addr() {
        IpAddr::V4(v4) => digest(b'a', &v4.octets()),
        IpAddr::V6(v6) => digest(b'a', &v6.octets()),
    }
}

/// Text whose case matters.
pub fn of_exact_text(text: &str) -> u64 {
    digest(b't', text.as_bytes())
}

/// Text that a caller typed, where case and padding must not give a fresh counter.
pub fn of_text(text: &str) -> u64 {
    let text = text.trim();
    if text.bytes().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
        return of_exact_text(text);
    }
    // Going through upper case also folds letters such as ſ and ß that some backends equate with s and ss.
    of_exact_text(&text.to_uppercase().to_lowercase())
}
