//! The XOR kernels: one loop, compiled once for each vector width and chosen at run time.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::{__m256i, __m512i, _mm256_xor_si256, _mm512_xor_si512};
use std::sync::LazyLock;

use super::prefetch::{LINE_BYTES, prefetch_for_later};

/// Vectors in flight per step. Eight fit the registers of every target, and make the walk over
/// the list of sources cheap beside the loads.
const UNROLL: usize = 8;

static BEST: LazyLock<Kernel> =
    LazyLock::new(|| Kernel::avx512().or_else(Kernel::avx2).unwrap_or(Kernel::PORTABLE));

/// XORs `src` into `dst`.
///
/// # Panics
///
/// If their lengths differ.
pub fn xor_into(dst: &mut [u8], src: &[u8]) {
    BEST.run(dst, None, &[src], 0);
}

/// Overwrites `dst` with the XOR of one or more equally long `sources`, in one pass.
pub(super) fn xor_of(dst: &mut [u8], sources: &[&[u8]]) {
    xor_looking_ahead(dst, sources, 0);
}

/// [`xor_of`], which meanwhile asks for what lies `ahead_bytes` after each operand, unless that is 0.
pub(super) fn xor_looking_ahead(dst: &mut [u8], sources: &[&[u8]], ahead_bytes: usize) {
    BEST.run(dst, Some(sources[0]), &sources[1..], ahead_bytes);
}

/// The kernel in use on this CPU: `avx512`, `avx2` or `portable`.
pub fn kernel_name() -> &'static str {
    BEST.name
}

/// An instance of [`combine`] that this CPU can run.
struct Kernel {
    name: &'static str,
    combine: unsafe fn(Operands),
}

impl Kernel {
    const PORTABLE: Self = Self { name: "portable", combine: combine::<u64> };

    fn avx2() -> Option<Self> {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            #[target_feature(enable = "avx2")]
            unsafe fn instance(operands: Operands) {
                // SAFETY: the caller has detected the feature and vouches for the operands.
                unsafe { combine::<__m256i>(operands) }
            }
            return Some(Self { name: "avx2", combine: instance });
        }
        None
    }

    fn avx512() -> Option<Self> {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx512f") {
            #[target_feature(enable = "avx512f")]
            unsafe fn instance(operands: Operands) {
                // SAFETY: the caller has detected the feature and vouches for the operands.
                unsafe { combine::<__m512i>(operands) }
            }
            return Some(Self { name: "avx512", combine: instance });
        }
        None
    }

    /// Sets `dst` to the XOR of `first` (by default, `dst` itself) and all of `rest`.
    fn run(&self, dst: &mut [u8], first: Option<&[u8]>, rest: &[&[u8]], ahead_bytes: usize) {
        let (len, dst) = (dst.len(), dst.as_mut_ptr());
        assert!(first.iter().chain(rest).all(|src| src.len() == len), "XOR of unequal lengths");
        let first = first.map_or(dst.cast_const(), <[u8]>::as_ptr);
        // SAFETY: a `Kernel` is only made for a CPU that has its instructions, and each operand
        // comes from a slice that is borrowed for this call and `len` bytes long.
        unsafe { (self.combine)(Operands { dst, first, rest, len, ahead_bytes }) }
    }
}

/// `dst = first ^ rest[0] ^ rest[1] ^ ...`, where `first` may be `dst`.
#[derive(Clone, Copy)]
struct Operands<'a> {
    dst: *mut u8,
    first: *const u8,
    rest: &'a [&'a [u8]],
    len: usize,
    ahead_bytes: usize,
}

/// A register's worth of bytes. Every bit pattern must be a valid value.
trait Vector: Copy {
    /// # Safety
    ///
    /// The CPU must have this vector's instructions.
    unsafe fn xor(self, other: Self) -> Self;
}

impl Vector for u8 {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }
}

impl Vector for u64 {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }
}

#[cfg(target_arch = "x86_64")]
impl Vector for __m256i {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for AVX2.
        unsafe { _mm256_xor_si256(self, other) }
    }
}

#[cfg(target_arch = "x86_64")]
impl Vector for __m512i {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for AVX-512F.
        unsafe { _mm512_xor_si512(self, other) }
    }
}

/// Covers the operands with ever smaller steps.
///
/// # Safety
///
/// The CPU must have `V`'s instructions, and every operand must be valid for `len` bytes.
#[inline(always)]
unsafe fn combine<V: Vector>(operands: Operands) {
    // SAFETY: the caller's promise, and each call starts where the last one stopped.
    unsafe {
        let at = steps::<V, UNROLL>(operands, 0);
        let at = steps::<V, 1>(operands, at);
        let at = steps::<u64, 1>(operands, at);
        steps::<u8, 1>(operands, at);
    }
}

/// Takes as many steps of `N` vectors from byte `at` as fit, and returns where it stopped.
///
/// # Safety
///
/// As for [`combine`], and `at` must not exceed `len`.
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
    use std::io::{Write, stderr};

    use super::*;
    use crate::code::tests::{random_bytes, seeded};

    /// Long enough for the widest kernel to take two unrolled steps and then every kind of tail.
    const MAX_LEN: usize = 2 * UNROLL * 64 + 2 * 64;

    /// Compares whole buffers, so that a write outside the destination shows too.
    fn assert_agrees(kernel: &Kernel, reference: impl Fn(&mut [u8], Option<&[u8]>, &[&[u8]])) {
        let mut rng = seeded(1);
        let pool = random_bytes(&mut rng, 4 * MAX_LEN);
        let before = random_bytes(&mut rng, MAX_LEN + 128);
        for (len, shift) in (0..=MAX_LEN).flat_map(|len| (0..64).map(move |shift| (len, shift))) {
            let sources = [(); 4].map(|()| &pool[rng.usize(..3 * MAX_LEN)..][..len]);
            let (first, rest) = (rng.bool().then_some(sources[0]), &sources[rng.usize(1..=4)..]);
            let (mut actual, mut expected) = (before.clone(), before.clone());
            let start = shift + actual.as_ptr().addr().wrapping_neg() % 64;
            kernel.run(&mut actual[start..][..len], first, rest, shift % 2 * MAX_LEN);
            reference(&mut expected[start..][..len], first, rest);
            assert!(actual == expected, "{}: {len} bytes at alignment {shift}", kernel.name);
        }
    }

    fn assert_agrees_with_portable(name: &str, kernel: Option<Kernel>) {
        if let Some(kernel) = kernel {
            assert_agrees(&kernel, |dst, first, rest| Kernel::PORTABLE.run(dst, first, rest, 0));
        } else {
            // Not `eprintln!`, whose output the harness hides for a test that passes.
            writeln!(stderr(), "\nNOT RUN: the {name} kernel's test; this CPU lacks {name}")
                .unwrap();
        }
    }

    #[test]
    fn portable_agrees_with_bytewise_xor() {
        assert_agrees(&Kernel::PORTABLE, |dst, first, rest| {
            if let Some(first) = first {
                dst.copy_from_slice(first);
            }
            for src in rest {
                dst.iter_mut().zip(*src).for_each(|(dst, src)| *dst ^= src);
            }
        });
    }

    #[test]
    fn avx2_agrees_with_portable() {
        assert_agrees_with_portable("AVX2", Kernel::avx2());
    }

    #[test]
    fn avx512_agrees_with_portable() {
        assert_agrees_with_portable("AVX-512", Kernel::avx512());
    }

    impl Vector for [u64; 8] {
        #[inline(always)]
        unsafe fn xor(self, other: Self) -> Self {
            std::array::from_fn(|index| self[index] ^ other[index])
        }
    }

    /// Covers all of the AVX-512 kernel but its one instruction, on any CPU.
    #[test]
    fn the_loop_is_right_for_64_byte_vectors() {
        let kernel = Kernel { name: "64-byte", combine: combine::<[u64; 8]> };
        assert_agrees_with_portable(kernel.name, Some(kernel));
    }

    #[test]
    #[should_panic(expected = "unequal lengths")]
    fn a_short_source_is_never_read_past_its_end() {
        xor_into(&mut [0; 64], &[0; 63]);
    }
}
