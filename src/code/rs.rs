//! Reed-Solomon with a Cauchy matrix over GF(2^8) (Blömer et al., 1995).
//!
//! Parity i is the sum over the data columns j of `factor(i, j)` × column j. Every square part of
//! a Cauchy matrix is invertible, so any k columns give back the rest. Scaling rows and columns
//! keeps that property, and is used to make the first of each all ones, which plain XOR serves.

use super::field::{inverse, product};
use super::multiply_into;

pub(super) const MAX_PARITY_COLUMNS: usize = 4;
pub(super) const UNIT_BYTES: usize = 4096;

/// The weight of data column `data` in parity number `parity`. It does not depend on k or m.
pub(super) fn factor(parity: usize, data: usize) -> u8 {
    // The Cauchy matrix is the inverse of this; the two sets of elements are disjoint.
    let sum = |parity: usize, data: usize| (parity ^ (MAX_PARITY_COLUMNS + data)) as u8;
    let scale = product(sum(0, data), sum(parity, 0));
    product(scale, inverse(product(sum(parity, data), sum(0, 0))))
}

/// Overwrites `out` with the sum of coefficient × column, a unit at a time to stay in the cache.
pub(super) fn combine<'a>(terms: impl Iterator<Item = (u8, &'a [u8])> + Clone, out: &mut [u8]) {
    for (unit, out) in out.chunks_exact_mut(UNIT_BYTES).enumerate() {
        out.fill(0);
        for (coefficient, column) in terms.clone() {
            multiply_into(out, &column[unit * UNIT_BYTES..][..UNIT_BYTES], coefficient);
        }
    }
}
