//! The multiply-accumulate kernels for GF(2^8).
//!
//! Multiplication distributes over XOR, so a byte's product is the XOR of its two nibbles'
//! products. A table of 16 products fits a vector lane, where one shuffle looks up every byte.
#![allow(unsafe_code)]

use std::array;
use std::sync::LazyLock;

use super::field::product;
use super::xor_into;

/// One factor's products with each low and each high nibble.
struct Products {
    low: [u8; 16],
    high: [u8; 16],
}

static PRODUCTS: LazyLock<[Products; 256]> = LazyLock::new(|| {
    array::from_fn(|factor| Products {
        low: array::from_fn(|nibble| product(factor as u8, nibble as u8)),
        high: array::from_fn(|nibble| product(factor as u8, (nibble as u8) << 4)),
    })
});

/// Adds `coefficient` × `src` to `dst`, byte by byte. Their lengths must be equal.
pub(crate) fn multiply_into(dst: &mut [u8], src: &[u8], coefficient: u8) {
    assert_eq!(dst.len(), src.len(), "multiplication of unequal lengths");
    match coefficient {
        0 => {}
        1 => xor_into(dst, src),
        _ => best(dst, src, &PRODUCTS[usize::from(coefficient)]),
    }
}

fn best(dst: &mut [u8], src: &[u8], products: &Products) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the feature has just been detected.
        return unsafe { avx2(dst, src, products) };
    }
    portable(dst, src, products);
}

fn portable(dst: &mut [u8], src: &[u8], products: &Products) {
    for (dst, src) in dst.iter_mut().zip(src) {
        *dst ^= products.low[usize::from(src & 15)] ^ products.high[usize::from(src >> 4)];
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn avx2(dst: &mut [u8], src: &[u8], products: &Products) {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    // SAFETY: both types are 32 bytes for which every bit pattern is valid.
    let vector = |bytes| unsafe { transmute::<[u8; 32], __m256i>(bytes) };
    let [low, high] = [products.low, products.high].map(|lane| {
        // SAFETY: likewise.
        unsafe { transmute::<[[u8; 16]; 2], __m256i>([lane; 2]) }
    });
    let nibble = _mm256_set1_epi8(15);
    let ((dst, dst_tail), (src, src_tail)) = (dst.as_chunks_mut(), src.as_chunks());
    for (dst, &src) in dst.iter_mut().zip(src) {
        let src = vector(src);
        let low = _mm256_shuffle_epi8(low, _mm256_and_si256(src, nibble));
        let high = _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64(src, 4), nibble));
        let sum = _mm256_xor_si256(vector(*dst), _mm256_xor_si256(low, high));
        // SAFETY: likewise.
        *dst = unsafe { transmute::<__m256i, [u8; 32]>(sum) };
    }
    portable(dst_tail, src_tail, products);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::tests::{long_product, random_bytes, seeded};

    /// Compares whole buffers, so that a write outside the destination shows too.
    #[test]
    fn every_factor_agrees_with_long_multiplication_at_every_alignment() {
        let mut rng = seeded(6);
        let (pool, before) = (random_bytes(&mut rng, 1024), random_bytes(&mut rng, 256));
        for (factor, start) in (0..=255).flat_map(|factor| (0..32).map(move |at| (factor, at))) {
            let src = &pool[rng.usize(..512)..][..rng.usize(..200)];
            let range = start..start + src.len();
            let [mut expected, mut chosen, mut plain] = [(); 3].map(|()| before.clone());
            for (sum, &byte) in expected[range.clone()].iter_mut().zip(src) {
                *sum ^= long_product(factor, byte);
            }
            multiply_into(&mut chosen[range.clone()], src, factor);
            portable(&mut plain[range.clone()], src, &PRODUCTS[usize::from(factor)]);
            assert!(chosen == expected && plain == expected, "{factor} times {range:?}");
        }
    }
}
