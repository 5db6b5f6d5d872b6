//! One run of every column, side by side.

use std::collections::BTreeMap;

use crate::code::Code;

/// By column. Every data column is present, and the parity columns that have a shard.
#[derive(Debug, Default)]
pub struct Codeword(pub BTreeMap<u8, Vec<u8>>);

impl Codeword {
    /// Column `target`, computed from the k lowest other columns.
    pub fn implied(&self, code: Code, target: u8) -> Vec<u8> {
        let others = self.0.iter().filter(|&(&column, _)| column != target);
        let sources: Vec<_> =
            others.map(|(&column, bytes)| (usize::from(column), &bytes[..])).collect();
        let mut implied = vec![0; self.0[&target].len()];
        code.reconstruct(target.into(), &sources[..code.data_columns()], &mut implied)
            .expect("k distinct runs determine any other");
        implied
    }

    /// The units in which `column` differs from `bytes`.
    pub fn differences(&self, code: Code, column: u8, bytes: &[u8]) -> Vec<usize> {
        let pairs = self.0[&column].chunks(code.unit_bytes()).zip(bytes.chunks(code.unit_bytes()));
        pairs
            .enumerate()
            .filter(|(_, (ours, theirs))| ours != theirs)
            .map(|(unit, _)| unit)
            .collect()
    }

    /// The parity columns that do not match the data, and what they should be.
    pub fn wrong_parities(&self, code: Code) -> Vec<(u8, Vec<u8>)> {
        let parities = self.0.range(code.data_columns() as u8..);
        let implied = parities.map(|(&column, _)| (column, self.implied(code, column)));
        implied.filter(|(column, bytes)| self.0[column] != *bytes).collect()
    }
}
