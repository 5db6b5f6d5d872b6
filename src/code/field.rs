//! Arithmetic in GF(2^8), modulo x^8 + x^4 + x^3 + x^2 + 1. Addition is XOR.

/// The powers of x, twice over, so that a sum of two logarithms needs no reduction.
static POWERS: [u8; 510] = {
    let mut powers = [1u8; 510];
    let mut exponent = 1;
    while exponent < powers.len() {
        let last = powers[exponent - 1];
        powers[exponent] = (last << 1) ^ ((last >> 7) * 0x1d);
        exponent += 1;
    }
    powers
};

static LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0;
    while exponent < 255 {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

fn logarithm(of: u8) -> usize {
    LOGARITHMS[usize::from(of)].into()
}

pub(super) fn product(left: u8, right: u8) -> u8 {
    if left == 0 || right == 0 { 0 } else { POWERS[logarithm(left) + logarithm(right)] }
}

pub(super) fn inverse(of: u8) -> u8 {
    assert_ne!(of, 0, "zero has no inverse");
    POWERS[255 - logarithm(of)]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::tests::long_product;

    #[test]
    fn the_tables_agree_with_long_multiplication() {
        for left in 0..=255 {
            (0..=255).for_each(|right| assert_eq!(product(left, right), long_product(left, right)));
            assert!(left == 0 || product(left, inverse(left)) == 1);
        }
    }
}
