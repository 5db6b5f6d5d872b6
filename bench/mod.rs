//! The benchmarks behind `xorcache bench`.

mod hardware;
pub mod load;
