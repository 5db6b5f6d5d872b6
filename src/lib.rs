//! A memcached replacement that keeps every acknowledged write through any two node failures.
//!
//! The supported API is [`code`]. Everything else is private to the `xorcache` binary.

pub mod code;
mod queue;
mod slots;
mod store;
mod time;

mod cluster;
mod protocol;

mod group;
mod node;

mod sys;

mod server;

#[path = "../bench/mod.rs"]
mod bench;

#[doc(hidden)]
pub mod cli;

#[cfg(any(test, fuzzing))]
#[doc(hidden)]
#[path = "../fuzz/harness/mod.rs"]
pub mod fuzz;

#[cfg(test)]
mod sim;
