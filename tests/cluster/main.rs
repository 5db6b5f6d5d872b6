//! Black-box tests: real `xorcache` processes, real sockets, real signals.
//!
//! They share one binary because linking many is slow. Randomised ones print their seed; set
//! `XORCACHE_TEST_SEED` to make the same choices again.

mod harness;
/// The simulator's checker. Public, because these tests use only part of it.
#[doc(hidden)]
#[path = "../../src/sim/history/mod.rs"]
pub mod history;
mod workload;

mod appliance;
mod budget;
mod clocks;
mod codes;
mod deployment;
mod differential;
mod etcd;
mod failover;
mod faults;
mod full;
mod guest;
mod inspection;
mod libraries;
mod lifecycle;
mod limits;
mod load_bench;
mod native;
mod operate;
mod outages;
mod partitions;
mod protocol;
#[cfg(feature = "rdma")]
mod rdma;
mod recovery_bench;
mod resize;
mod scrub;
mod snapshots;
mod suspicion;
mod timeouts;
mod tokens;
mod transport;
mod waits;
