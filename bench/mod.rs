//! The benchmarks behind `xorcache bench`.

mod bars;
pub mod compare;
pub mod floor;
mod hardware;
mod latency;
pub mod link;
pub mod load;
mod process;
pub mod recovery;
mod sandbox;
mod stats;
mod table;
