//! One participant's part of a plan, and the loop that computes it.

use crate::code::kernel::xor_of;
use crate::code::{multiply_into, prefetch};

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
    /// Computes the result for a run of units. Each input must be as long as the step states.
    pub fn run<'a>(&self, own: &[u8], inputs: &[&[u8]], scratch: &'a mut Vec<u8>) -> &'a [u8] {
        let source = |operand: &Operand| match operand.input {
            Some(at) => (inputs[at], self.inputs[at].bytes_per_unit),
            None => (own, self.unit_bytes),
        };
        let units = own.len() / self.unit_bytes;
        scratch.resize(own.len(), 0);
        let result = &mut scratch[..units * self.sums.len() * self.block_bytes];
        let sums = (0..units).flat_map(|unit| self.sums.iter().map(move |sum| (unit, sum)));
        let mut plain = Vec::new();
        for ((unit, sum), out) in sums.zip(result.chunks_exact_mut(self.block_bytes)) {
            let block_in = |unit: usize, operand: &Operand| {
                let (bytes, unit_bytes) = source(operand);
                &bytes[unit * unit_bytes + operand.block * self.block_bytes..][..self.block_bytes]
            };
            // The arena is cold, and the CPU cannot foresee the order of its blocks.
            let ahead = sum.iter().filter(|operand| operand.input.is_none() && unit + 1 < units);
            ahead.for_each(|operand| prefetch(block_in(unit + 1, operand)));
            let block = |operand: &Operand| block_in(unit, operand);
            plain.clear();
            plain.extend(sum.iter().filter(|operand| operand.factor == 1).map(block));
            if plain.is_empty() {
                out.fill(0)
            } else {
                xor_of(out, &plain)
            }
            for operand in sum.iter().filter(|operand| operand.factor != 1) {
                multiply_into(out, block(operand), operand.factor);
            }
        }
        result
    }

    /// Whether the result is the participant's own column as it is, so that nothing need run.
    pub fn is_verbatim(&self) -> bool {
        self.sums.len() * self.block_bytes == self.unit_bytes
            && self.sums.iter().zip(0..).all(|(sum, block)| *sum == [Operand::own(block, 1)])
    }
}
