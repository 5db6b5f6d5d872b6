//! One column as a byte-wise combination of others, by Gaussian elimination.

use super::field::{inverse, product};
use super::{Code, Family, MAX_COLUMNS, rs};

/// A combination of the sources, and the combination of data columns that it equals.
#[derive(Clone, Copy, Default)]
struct Equation {
    sources: [u8; MAX_COLUMNS],
    data: [u8; MAX_COLUMNS],
}

impl Equation {
    /// Cancels data column `pivot` by adding a multiple of `other`, which contains it.
    fn eliminate(&mut self, pivot: usize, other: &Self) {
        let factor = product(self.data[pivot], inverse(other.data[pivot]));
        let terms = self.sources.iter_mut().zip(other.sources);
        for (sum, term) in terms.chain(self.data.iter_mut().zip(other.data)) {
            *sum ^= product(factor, term);
        }
    }
}

impl Code {
    /// One coefficient for each of the `sources`, such that every byte of column `target` is the
    /// sum of coefficient × the source's byte at the same offset. Earlier sources are preferred,
    /// and one that is not needed gets 0.
    ///
    /// `None` if a column is unknown, or the sources allow no such sum. RDP's diagonal parity
    /// mixes offsets, so it is in no sum but its own.
    pub(crate) fn coefficients(self, target: usize, sources: &[usize]) -> Option<Vec<u8>> {
        if sources.len() > self.columns() {
            return None;
        }
        let mut equations = [Equation::default(); MAX_COLUMNS + 1];
        for (index, &source) in sources.iter().enumerate() {
            equations[index].sources[index] = 1;
            equations[index].data = self.weights(source)?;
        }
        equations[sources.len()].data = self.weights(target)?;

        let mut rest = &mut equations[..=sources.len()];
        while let [first, later @ ..] = rest {
            if let Some(pivot) = first.data.iter().position(|&weight| weight != 0) {
                later.iter_mut().for_each(|equation| equation.eliminate(pivot, first));
            }
            rest = later;
        }
        let target = &equations[sources.len()];
        (target.data == [0; MAX_COLUMNS]).then(|| target.sources[..sources.len()].to_vec())
    }

    /// The weight of each data column in `column`. A diagonal parity counts as one more of them.
    fn weights(self, column: usize) -> Option<[u8; MAX_COLUMNS]> {
        let (k, mut weights) = (self.data_columns(), [0; MAX_COLUMNS]);
        match self.0 {
            _ if column >= self.columns() => return None,
            _ if column < k => weights[column] = 1,
            Family::Rdp(rdp) if column == rdp.diagonal_column() => weights[column] = 1,
            Family::Rdp(_) | Family::Copies(_) => weights[..k].fill(1),
            Family::ReedSolomon { .. } => {
                (0..k).for_each(|data| weights[data] = rs::factor(column - k, data));
            }
        }
        Some(weights)
    }
}
