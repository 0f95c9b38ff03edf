//! The inside of the `gateway` binary.
//!
//! This library exists only for the project's own tests and benchmarks. It is not a public API, and any release may
//! change it.

pub mod admin;
pub mod base;
pub mod cli;
pub mod config;
pub mod daemon;
pub mod fleet;
pub mod identity;
pub mod limit;
pub mod meter;
pub mod observe;
pub mod pipeline;
pub mod policy;
pub mod proxy;
pub mod reading;
pub mod replay;
pub mod store;
