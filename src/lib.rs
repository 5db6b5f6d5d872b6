//! A memcached replacement that keeps every acknowledged write through any two node failures.
//!
//! The supported API is `client` and `code`. Everything else is private to the `xorcache` binary.

#[cfg(feature = "client")]
pub mod client;
// The client uses only its own half of these.
#[cfg_attr(not(feature = "server"), allow(dead_code))]
mod frame;
#[cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]
mod native;
#[cfg_attr(not(feature = "server"), allow(dead_code))]
mod slots;

#[cfg(feature = "server")]
pub mod code;
#[cfg(feature = "server")]
mod output;
#[cfg(feature = "server")]
mod queue;
#[cfg(feature = "server")]
mod rule;
#[cfg(feature = "server")]
mod store;
#[cfg(feature = "server")]
mod time;

#[cfg(feature = "server")]
mod cluster;
#[cfg(feature = "server")]
mod protocol;

#[cfg(feature = "server")]
mod group;
#[cfg(feature = "server")]
mod node;

#[cfg(feature = "server")]
mod sys;

#[cfg(feature = "server")]
mod server;

#[cfg(feature = "server")]
#[path = "../bench/mod.rs"]
mod bench;

#[cfg(feature = "server")]
#[doc(hidden)]
pub mod cli;

#[cfg(all(any(test, fuzzing), feature = "server"))]
#[doc(hidden)]
#[path = "../fuzz/harness/mod.rs"]
pub mod fuzz;

#[cfg(all(test, feature = "server"))]
mod sim;
