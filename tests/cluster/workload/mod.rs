//! Traffic whose every reply is checked.

mod crew;
mod deadlines;
mod load;
mod model;
mod rivals;
mod superseded;
mod writers;

use fastrand::Rng;

pub use deadlines::Deadlines;
pub use load::{Load, wait_whole};
pub use model::{Misses, Model, Op};
pub use rivals::Rivals;
pub use superseded::Superseded;
pub use writers::Writers;

pub const LARGEST_VALUE_BYTES: usize = 1_000_000;

pub fn random_bytes(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

/// A value of up to `max_len` bytes. Every order of magnitude is equally likely, so that values
/// kept in the index, values that share a unit and values that span many all occur.
pub fn random_value(rng: &mut Rng, max_len: usize) -> Vec<u8> {
    let len = match rng.u32(..50) {
        0 => 0,
        1 => max_len,
        _ => (max_len as f64).powf(rng.f64()) as usize,
    };
    random_bytes(rng, len)
}
