//! Erasure codes and their vector kernels.
//!
//! A [`Code`] protects k data columns with m parity columns, all equally long. Columns are
//! numbered from 0, data first. Each is cut into units, and the units with one number form a
//! codeword: any k of them give back the others.
//!
//! ```
//! use xorcache::code::Code;
//!
//! let code: Code = "rdp:2+2".parse()?;
//! let len = code.unit_bytes();
//! let (left, right) = (vec![1; len], vec![2; len]);
//! let (mut row, mut diagonal) = (vec![0; len], vec![0; len]);
//! code.encode(&[&left, &right], &mut [&mut row, &mut diagonal])?;
//!
//! // Both data columns are lost.
//! let mut rebuilt = vec![0; len];
//! code.reconstruct(1, &[(2, &row), (3, &diagonal)], &mut rebuilt)?;
//! assert_eq!(rebuilt, right);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod field;
mod kernel;
mod linear;
mod multiply;
mod name;
pub(crate) mod plan;
mod prefetch;
mod rdp;
mod rs;
#[cfg(test)]
mod tests;
mod vector;

pub use kernel::xor_into;
pub(crate) use multiply::multiply_into;
pub use name::ParseError;
pub(crate) use prefetch::prefetch;
use rdp::Rdp;
use vector::BEST;
pub use vector::kernel_name;

/// The most columns that any code has.
const MAX_COLUMNS: usize = MAX_DATA_COLUMNS + rs::MAX_PARITY_COLUMNS;
const MAX_DATA_COLUMNS: usize = 12;
const MAX_COPIES: usize = 5;
const COPIES_UNIT_BYTES: usize = 4096;

/// The bytes at hand for each column, by column number.
type Columns<'a> = [Option<&'a [u8]>; MAX_COLUMNS];

/// An erasure code. It is parsed from, displayed as and serialised as its name:
///
/// | name | k | m | parity columns |
/// | --- | --- | --- | --- |
/// | `rdp:K+2` | 2 to 12 | 2 | k is the row parity, k+1 the diagonal parity |
/// | `rs:K+M` | 2 to 12 | 1 to 4 | Reed-Solomon; k is the XOR of the data |
/// | `copies:N` | 1 | 0 to 4 | each is a copy of column 0 |
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Code(Family);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Family {
    Rdp(Rdp),
    ReedSolomon { k: u8, m: u8 },
    Copies(u8),
}

/// Why columns could not be encoded or reconstructed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The code has no column with this number.
    #[error("the code has no column {0}")]
    NoSuchColumn(usize),
    /// This column is among the sources more than once.
    #[error("column {0} is given twice")]
    DuplicateColumn(usize),
    /// There are too few sources, or [`Code::encode`] did not get exactly k and m columns.
    #[error("{needed} columns are needed, but {given} are given")]
    ColumnCount {
        /// How many the operation takes.
        needed: usize,
        /// How many it got.
        given: usize,
    },
    /// This column differs in length from the others.
    #[error("column {0} differs in length from the others")]
    UnequalLength(usize),
    /// The columns do not end on a unit's boundary.
    #[error("{len_bytes} bytes are not a whole number of {unit_bytes}-byte units")]
    PartialUnit {
        /// The columns' length.
        len_bytes: usize,
        /// The code's unit.
        unit_bytes: usize,
    },
}

impl Code {
    /// `copies:1`: one data column and no parity.
    pub const UNPROTECTED: Self = Self(Family::Copies(1));

    /// The number of data columns, k.
    pub const fn data_columns(self) -> usize {
        match self.0 {
            Family::Rdp(rdp) => rdp.data_columns(),
            Family::ReedSolomon { k, .. } => k as usize,
            Family::Copies(_) => 1,
        }
    }

    /// The number of parity columns, m, which is how many columns may be lost.
    pub const fn parity_columns(self) -> usize {
        match self.0 {
            Family::Rdp(_) => 2,
            Family::ReedSolomon { m, .. } => m as usize,
            Family::Copies(copies) => copies as usize - 1,
        }
    }

    /// The number of all columns, k+m.
    pub const fn columns(self) -> usize {
        self.data_columns() + self.parity_columns()
    }

    /// The length of one column of a codeword. It need not be a power of two.
    pub const fn unit_bytes(self) -> usize {
        match self.0 {
            Family::Rdp(rdp) => rdp.unit_bytes(),
            Family::ReedSolomon { .. } => rs::UNIT_BYTES,
            Family::Copies(_) => COPIES_UNIT_BYTES,
        }
    }

    /// Updates `arena`, which holds column `held`, after data column `source` has changed by
    /// `delta` (old XOR new) at byte `offset`.
    ///
    /// The arena starts on a unit's boundary. The delta may have any offset and length, and span
    /// units; only the units that it overlaps change. Another data column does not change at all.
    ///
    /// # Panics
    ///
    /// If `held` is no column, `source` is no data column, or the arena does not contain the
    /// delta's range (for a diagonal parity, the whole of each unit in that range).
    pub fn apply_delta(
        self,
        held: usize,
        source: usize,
        offset: usize,
        delta: &[u8],
        arena: &mut [u8],
    ) {
        assert!(held < self.columns(), "{self} has no column {held}");
        assert!(source < self.data_columns(), "{self} has no data column {source}");
        if held != source && held < self.data_columns() {
            return;
        }
        match self.0 {
            Family::Rdp(rdp) if held == rdp.diagonal_column() => {
                rdp.spread(source, offset, delta, |at, piece| {
                    xor_into(&mut arena[at..][..piece.len()], piece);
                });
            }
            Family::ReedSolomon { .. } if held != source => {
                let factor = rs::factor(held - self.data_columns(), source);
                multiply_into(&mut arena[offset..][..delta.len()], delta, factor);
            }
            _ => {
                xor_into(&mut arena[offset..][..delta.len()], delta);
            }
        }
    }

    /// Prefetches what [`Code::apply_delta`] would change in a parity column, or in `source`.
    pub(crate) fn prefetch_delta(
        self,
        held: usize,
        source: usize,
        offset: usize,
        delta: &[u8],
        arena: &[u8],
    ) {
        let fetch = |at: usize, piece: &[u8]| prefetch(&arena[at..][..piece.len()]);
        match self.0 {
            Family::Rdp(rdp) if held == rdp.diagonal_column() => {
                rdp.spread(source, offset, delta, fetch);
            }
            _ => fetch(offset, delta),
        }
    }

    /// Overwrites the m `parity` columns with the parity of the k `data` columns.
    ///
    /// # Errors
    ///
    /// If a count is wrong, or the columns are not all the same whole number of units long.
    pub fn encode(self, data: &[&[u8]], parity: &mut [&mut [u8]]) -> Result<(), Error> {
        for (needed, given) in
            [(self.data_columns(), data.len()), (self.parity_columns(), parity.len())]
        {
            if given != needed {
                return Err(Error::ColumnCount { needed, given });
            }
        }
        let columns = data.iter().copied().chain(parity.iter().map(|column| &**column));
        self.check_columns(columns.enumerate(), data[0].len())?;

        match self.0 {
            Family::Rdp(rdp) => {
                let (row, diagonal) = parity.split_at_mut(1);
                rdp.encode(*BEST, data, [row[0], diagonal[0]]);
            }
            Family::ReedSolomon { .. } => {
                for (number, out) in parity.iter_mut().enumerate() {
                    let factors = (0..data.len()).map(|column| rs::factor(number, column));
                    rs::combine(factors.zip(data.iter().copied()), out);
                }
            }
            Family::Copies(_) => parity.iter_mut().for_each(|copy| copy.copy_from_slice(data[0])),
        }
        Ok(())
    }

    /// Overwrites `out` with column `target`, data or parity, of a run of whole units.
    ///
    /// `sources` pairs column numbers with their bytes for that run, in any order. Any k columns
    /// will do, and so will the target alone.
    ///
    /// # Errors
    ///
    /// If a column is unknown or repeated, there are too few, or they and `out` are not all the
    /// same whole number of units long. `out` is then unchanged.
    pub fn reconstruct(
        self,
        target: usize,
        sources: &[(usize, &[u8])],
        out: &mut [u8],
    ) -> Result<(), Error> {
        if target >= self.columns() {
            return Err(Error::NoSuchColumn(target));
        }
        let columns = self.check_columns(sources.iter().copied(), out.len())?;
        if let Some(itself) = columns[target] {
            out.copy_from_slice(itself);
            return Ok(());
        }
        if sources.len() < self.data_columns() {
            return Err(Error::ColumnCount { needed: self.data_columns(), given: sources.len() });
        }

        match self.0 {
            Family::Rdp(rdp) => rdp.reconstruct(target, &columns, out),
            Family::ReedSolomon { .. } => {
                // In column order, since data and the first parity mostly need XOR alone.
                let numbers: Vec<_> = (0..MAX_COLUMNS).filter(|&n| columns[n].is_some()).collect();
                let factors = self.coefficients(target, &numbers).expect("any k columns will do");
                rs::combine(factors.iter().copied().zip(columns.iter().copied().flatten()), out);
            }
            Family::Copies(_) => out.copy_from_slice(sources[0].1),
        }
        Ok(())
    }

    /// As [`Code::reconstruct`] for two columns. For RDP, that is faster than one after the other.
    ///
    /// # Errors
    ///
    /// As for [`Code::reconstruct`], but the first of `outs` may have been written.
    pub fn reconstruct_pair(
        self,
        targets: [usize; 2],
        sources: &[(usize, &[u8])],
        outs: [&mut [u8]; 2],
    ) -> Result<(), Error> {
        let columns = self.check_columns(sources.iter().copied(), outs[0].len())?;
        if let Family::Rdp(rdp) = self.0
            && sources.len() == self.data_columns()
            && outs[0].len() == outs[1].len()
            && rdp.lacks_in_rows(targets, &columns)
        {
            rdp.reconstruct_pair(*BEST, targets, &columns, outs);
            return Ok(());
        }
        targets
            .into_iter()
            .zip(outs)
            .try_for_each(|(target, out)| self.reconstruct(target, sources, out))
    }

    /// Files distinct columns, each `len_bytes` of whole units, under their numbers.
    fn check_columns<'a>(
        self,
        given: impl Iterator<Item = (usize, &'a [u8])>,
        len_bytes: usize,
    ) -> Result<Columns<'a>, Error> {
        let unit_bytes = self.unit_bytes();
        if !len_bytes.is_multiple_of(unit_bytes) {
            return Err(Error::PartialUnit { len_bytes, unit_bytes });
        }
        let mut columns = Columns::default();
        for (column, bytes) in given {
            if column >= self.columns() {
                return Err(Error::NoSuchColumn(column));
            }
            if bytes.len() != len_bytes {
                return Err(Error::UnequalLength(column));
            }
            if columns[column].replace(bytes).is_some() {
                return Err(Error::DuplicateColumn(column));
            }
        }
        Ok(columns)
    }
}
