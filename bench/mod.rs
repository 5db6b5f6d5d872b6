//! The benchmarks behind `xorcache bench`.

mod hardware;
mod latency;
pub mod link;
pub mod load;
pub mod recovery;
mod stats;
