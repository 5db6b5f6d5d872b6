//! The XOR of any number of slices.
#![allow(unsafe_code)]

use super::prefetch::{LINE_BYTES, prefetch_for_later};
use super::vector::{BEST, Kernel, Routine, Vector};

/// Vectors in flight per step. Eight fit the registers of every target, and make the walk over
/// the list of sources cheap beside the loads.
const UNROLL: usize = 8;

/// XORs `src` into `dst`.
///
/// # Panics
///
/// If their lengths differ.
pub fn xor_into(dst: &mut [u8], src: &[u8]) {
    combine(*BEST, dst, None, &[src], 0);
}

/// Overwrites `dst` with the XOR of one or more equally long `sources`, in one pass.
pub(super) fn xor_of(dst: &mut [u8], sources: &[&[u8]]) {
    xor_looking_ahead(dst, sources, 0);
}

/// [`xor_of`], which meanwhile asks for what lies `ahead_bytes` after each operand, unless that is 0.
pub(super) fn xor_looking_ahead(dst: &mut [u8], sources: &[&[u8]], ahead_bytes: usize) {
    combine(*BEST, dst, Some(sources[0]), &sources[1..], ahead_bytes);
}

/// Sets `dst` to the XOR of `first` (by default, `dst` itself) and all of `rest`.
fn combine(
    kernel: Kernel,
    dst: &mut [u8],
    first: Option<&[u8]>,
    rest: &[&[u8]],
    ahead_bytes: usize,
) {
    let (len, dst) = (dst.len(), dst.as_mut_ptr());
    assert!(first.iter().chain(rest).all(|src| src.len() == len), "XOR of unequal lengths");
    let first = first.map_or(dst.cast_const(), <[u8]>::as_ptr);
    // SAFETY: each operand comes from a slice that is borrowed for this call and `len` bytes long.
    unsafe { kernel.run(Operands { dst, first, rest, len, ahead_bytes }) }
}

/// `dst = first ^ rest[0] ^ rest[1] ^ ...`, where `first` may be `dst`. Each must be valid for `len`
/// bytes.
#[derive(Clone, Copy)]
struct Operands<'a> {
    dst: *mut u8,
    first: *const u8,
    rest: &'a [&'a [u8]],
    len: usize,
    ahead_bytes: usize,
}

impl Routine for Operands<'_> {
    /// Covers the operands with ever smaller steps.
    #[inline(always)]
    unsafe fn run<V: Vector, Line: Vector>(self) {
        // SAFETY: the caller's promise, and each call starts where the last one stopped.
        unsafe {
            let at = steps::<V, UNROLL>(self, 0);
            let at = steps::<V, 1>(self, at);
            let at = steps::<u64, 1>(self, at);
            steps::<u8, 1>(self, at);
        }
    }
}

/// Takes as many steps of `N` vectors from byte `at` as fit, and returns where it stopped.
///
/// # Safety
///
/// As for [`Routine::run`], and `at` must not exceed `len`.
#[inline(always)]
unsafe fn steps<V: Vector, const N: usize>(operands: Operands, mut at: usize) -> usize {
    let Operands { dst, first, rest, len, ahead_bytes } = operands;
    while len - at >= size_of::<[V; N]>() {
        if N > 1 && ahead_bytes > 0 {
            for operand in rest.iter().map(|src| src.as_ptr()).chain([first, dst.cast_const()]) {
                for line in (0..size_of::<[V; N]>()).step_by(LINE_BYTES) {
                    prefetch_for_later(operand.wrapping_add(at + ahead_bytes + line));
                }
            }
        }
        // SAFETY: by the loop's condition every operand has N vectors at `at`. No access assumes
        // alignment, and the caller vouches for the instructions.
        unsafe {
            let mut sums = first.add(at).cast::<[V; N]>().read_unaligned();
            for src in rest {
                let src = src.as_ptr().add(at).cast::<V>();
                for (index, sum) in sums.iter_mut().enumerate() {
                    *sum = sum.xor(src.add(index).read_unaligned());
                }
            }
            dst.add(at).cast::<[V; N]>().write_unaligned(sums);
        }
        at += size_of::<[V; N]>();
    }
    at
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::tests::{random_bytes, seeded};

    /// Long enough for the widest kernel to take two unrolled steps and then every kind of tail.
    const MAX_LEN: usize = 2 * UNROLL * 64 + 2 * 64;

    /// Compares whole buffers, so that a write outside the destination shows too.
    #[test]
    fn every_kernel_agrees_with_bytewise_xor() {
        let (mut rng, kernels) = (seeded(1), Kernel::all());
        let pool = random_bytes(&mut rng, 4 * MAX_LEN);
        let before = random_bytes(&mut rng, MAX_LEN + 128);
        let mut actual = before.clone();
        for (len, shift) in (0..=MAX_LEN).flat_map(|len| (0..64).map(move |shift| (len, shift))) {
            let sources = [(); 4].map(|()| &pool[rng.usize(..3 * MAX_LEN)..][..len]);
            let (first, rest) = (rng.bool().then_some(sources[0]), &sources[rng.usize(1..=4)..]);
            let start = shift + actual.as_ptr().addr().wrapping_neg() % 64;
            let mut expected = before.clone();
            let sum = &mut expected[start..][..len];
            first.into_iter().for_each(|first| sum.copy_from_slice(first));
            rest.iter().for_each(|src| sum.iter_mut().zip(*src).for_each(|(sum, src)| *sum ^= src));
            for &kernel in &kernels {
                actual.copy_from_slice(&before);
                combine(kernel, &mut actual[start..][..len], first, rest, shift % 2 * MAX_LEN);
                assert!(actual == expected, "{}: {len} bytes at alignment {shift}", kernel.name());
            }
        }
    }

    #[test]
    #[should_panic(expected = "unequal lengths")]
    fn a_short_source_is_never_read_past_its_end() {
        xor_into(&mut [0; 64], &[0; 63]);
    }
}
