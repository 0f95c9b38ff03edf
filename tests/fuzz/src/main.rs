//! Every fuzz target in one program, because each program takes long to link. `FUZZ_TARGET` chooses one.

#![no_main]

mod addresses;
mod csv;
mod logs;
mod policies;
mod requests;
mod signatures;
mod state;
mod support;

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
    Ok("addresses") => addresses::run,
    Ok("csv") => csv::run,
    Ok("logs") => logs::run,
    Ok("policies") => policies::run,
    Ok("requests") => requests::run,
    Ok("signatures") => signatures::run,
    Ok("state") => state::run,
    _ => panic!("FUZZ_TARGET names no target; use tests/fuzz/run"),
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
