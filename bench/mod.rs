//! The benchmarks behind `xorcache bench`.

mod hardware;
pub mod load;
pub mod recovery;
mod stats;
