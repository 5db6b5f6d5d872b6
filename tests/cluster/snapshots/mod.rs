//! Snapshots, restores and the native client's write log, on real processes.
//!
//! The tests that are marked as ignored run with `make test-snapshots`.

mod clean;
mod crash;
mod files;
mod halting;
mod log;
mod model;
mod restore;
mod site;
