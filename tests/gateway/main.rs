//! The gateway as users meet it: real sockets, real Redis servers and the real binary.
//! It is one test program, because each program takes seconds to link.

mod admin;
mod charges;
mod commands;
mod conditions;
mod deployments;
mod documents;
mod doubts;
mod fleet;
mod formats;
mod identity;
mod lists;
mod masking;
mod master_key;
mod metering;
mod policies;
mod proxying;
mod redis;
mod reloading;
mod replaying;
mod replies;
mod routes;
mod simulation;
mod spellings;
mod stores;
mod support;
mod tokens;
mod validation;
