//! Black-box tests: real `xorcache` processes, real sockets, real signals.
//!
//! They share one binary because linking many is slow. Randomised ones print their seed; set
//! `XORCACHE_TEST_SEED` to make the same choices again.

mod harness;
mod workload;

mod codes;
mod differential;
mod etcd;
mod failover;
mod inspection;
mod lifecycle;
mod limits;
mod protocol;
mod recovery_bench;
mod tokens;
