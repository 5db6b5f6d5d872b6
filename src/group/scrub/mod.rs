//! Scrubbing: checking a settled group's parity and checksums while it serves, and repairing it.
//!
//! The scrubber freezes a run and reads every column of it at the cut. Where they disagree, each
//! owner is offered its column as the others imply it, and takes it only if that makes all of its
//! values there pass their checksums. Parity is then rewritten to match the data. So a repair never
//! spoils a good value, whichever columns were wrong.

mod codeword;
mod inspection;
mod scrubber;

pub use inspection::Inspections;
pub use scrubber::Scrubber;
