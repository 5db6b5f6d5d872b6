//! One participant's part of a plan, and the loop that computes it.

use smallvec::SmallVec;

use crate::code::kernel::xor_looking_ahead;
use crate::code::multiply_into;

/// How far ahead to prefetch. The arena is cold, and the CPU cannot foresee the order of its blocks.
const AHEAD_UNITS: usize = 2;
/// Only sums that repair two losses have more, and allocate.
const USUAL_OPERANDS: usize = 16;

/// For each unit, adds up blocks of its own column and of its inputs.
#[derive(Debug)]
pub struct Step {
    pub inputs: Vec<Input>,
    /// Who gets the result. `None` at the target, where it is the wanted column.
    pub to: Option<usize>,
    /// One for each block of the result.
    pub(super) sums: Vec<Vec<Operand>>,
    pub(super) block_bytes: usize,
    pub(super) unit_bytes: usize,
}

/// The result of another participant's step.
#[derive(Clone, Copy, Debug)]
pub struct Input {
    pub from: usize,
    pub bytes_per_unit: usize,
}

/// `factor` × one block of an input, or of the participant's own column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Operand {
    pub input: Option<usize>,
    pub block: usize,
    factor: u8,
}

impl Operand {
    pub fn own(block: usize, factor: u8) -> Operand {
        Operand { input: None, block, factor }
    }

    pub fn received(input: usize, block: usize, factor: u8) -> Operand {
        Operand { input: Some(input), block, factor }
    }
}

impl Step {
    /// The length of the result for each unit.
    pub fn bytes_per_unit(&self) -> usize {
        self.sums.len() * self.block_bytes
    }

    /// Overwrites `result` with that for a whole run. `own` and `inputs` must each be as long as the
    /// step states.
    pub fn run(&self, own: &[u8], inputs: &[&[u8]], result: &mut [u8]) {
        let units = result.chunks_exact_mut(self.bytes_per_unit().max(1));
        for (unit, result) in units.take(own.len() / self.unit_bytes).enumerate() {
            self.run_unit(unit, own, inputs, result);
        }
    }

    /// Turns the target's `own` run into the result. No unit depends on another, so each is
    /// replaced while it is still in the cache. `scratch` must hold a unit.
    pub fn run_in_place(&self, own: &mut [u8], inputs: &[&[u8]], scratch: &mut [u8]) {
        let scratch = &mut scratch[..self.unit_bytes];
        for unit in 0..own.len() / self.unit_bytes {
            self.run_unit(unit, own, inputs, scratch);
            own[unit * self.unit_bytes..][..self.unit_bytes].copy_from_slice(scratch);
        }
    }

    fn run_unit(&self, unit: usize, own: &[u8], inputs: &[&[u8]], result: &mut [u8]) {
        let block = |operand: &Operand| {
            let (bytes, unit_bytes) = match operand.input {
                Some(at) => (inputs[at], self.inputs[at].bytes_per_unit),
                None => (own, self.unit_bytes),
            };
            &bytes[unit * unit_bytes + operand.block * self.block_bytes..][..self.block_bytes]
        };
        let mut plain = SmallVec::<[&[u8]; USUAL_OPERANDS]>::new();
        for (sum, out) in self.sums.iter().zip(result.chunks_exact_mut(self.block_bytes)) {
            plain.clear();
            sum.iter().filter(|it| it.factor == 1).for_each(|it| plain.push(block(it)));
            if plain.is_empty() {
                out.fill(0);
            } else {
                xor_looking_ahead(out, &plain, AHEAD_UNITS * self.unit_bytes);
            }
            for operand in sum.iter().filter(|operand| operand.factor != 1) {
                multiply_into(out, block(operand), operand.factor);
            }
        }
    }
}
