//! Which blocks of which columns add up to each block of the wanted one.

use super::ColumnSet;
use crate::code::rdp::Rdp;
use crate::code::{Code, Family};

/// `factor` × the block in `row` of `column`.
#[derive(Clone, Copy, Debug)]
pub struct Term {
    pub column: u8,
    pub row: usize,
    pub factor: u8,
}

/// It holds for every unit. Where all rows are treated alike, the unit is one block.
#[derive(Debug)]
pub struct Formula {
    pub block_bytes: usize,
    /// One for each row of the wanted column.
    pub sums: Vec<Vec<Term>>,
    /// By column, the rows that occur in a sum, in order.
    rows: Vec<Vec<usize>>,
}

impl Formula {
    pub fn unit_bytes(&self) -> usize {
        self.sums.len() * self.block_bytes
    }

    pub fn rows_of(&self, column: u8) -> &[usize] {
        &self.rows[usize::from(column)]
    }
}

/// All that a formula depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Problem {
    pub wanted: u8,
    pub zeroes: ColumnSet,
    pub sources: ColumnSet,
    /// The source that need not be sent.
    pub local: Option<u8>,
    pub is_rdor: bool,
}

impl Problem {
    pub fn solve(self, code: Code) -> Option<Formula> {
        let is_column = |column: u8| usize::from(column) < code.columns();
        let is_data = |column: u8| usize::from(column) < code.data_columns();
        if !is_column(self.wanted)
            || !self.zeroes.iter().all(is_data)
            || !self.sources.iter().all(|column| is_column(column) && !self.zeroes.contains(column))
        {
            return None;
        }
        let mut sums = match (code.0, self.is_rdor) {
            (Family::Rdp(rdp), true) => self.by_rows_and_diagonals(rdp)?,
            (Family::Rdp(rdp), false) => self.bytewise(code).or_else(|| self.traced(code, rdp))?,
            (_, true) => return None,
            (_, false) => self.bytewise(code)?,
        };
        for terms in &mut sums {
            terms.retain(|term| term.factor != 0 && self.sources.contains(term.column));
        }
        let rows_of = |column: u8| {
            let occurs = |row| sums.iter().flatten().any(|it| (it.column, it.row) == (column, row));
            (0..sums.len()).filter(|&row| occurs(row)).collect()
        };
        let rows = (0..code.columns() as u8).map(rows_of).collect();
        Some(Formula { block_bytes: code.unit_bytes() / sums.len(), sums, rows })
    }

    fn known(self) -> impl Iterator<Item = u8> {
        self.zeroes.iter().chain(self.sources.iter())
    }

    fn bytewise(self, code: Code) -> Option<Vec<Vec<Term>>> {
        let known: Vec<usize> = self.known().map(usize::from).collect();
        let factors = code.coefficients(self.wanted.into(), &known)?;
        let term = |(column, factor)| Term { column, row: 0, factor };
        Some(vec![self.known().zip(factors).map(term).collect()])
    }

    /// Runs the decoder on a unit in which each known block is zero but for a 1 in a byte of its
    /// own. That byte of each result then tells whether the block is part of it.
    fn traced(self, code: Code, rdp: Rdp) -> Option<Vec<Vec<Term>>> {
        let (rows, unit_bytes) = (rdp.rows(), rdp.unit_bytes());
        let block_bytes = unit_bytes / rows;
        let mark = |column: u8, row: usize| usize::from(column) * rows + row;
        let marked = |column| {
            let mut unit = vec![0; unit_bytes];
            (0..rows).for_each(|row| unit[row * block_bytes + mark(column, row)] = 1);
            (usize::from(column), unit)
        };
        let units: Vec<_> = self.known().map(marked).collect();
        let known: Vec<_> = units.iter().map(|(column, unit)| (*column, &unit[..])).collect();
        let mut result = vec![0; unit_bytes];
        code.reconstruct(self.wanted.into(), &known, &mut result).ok()?;
        let terms = |block: &[u8]| {
            let blocks = self.known().flat_map(|column| (0..rows).map(move |row| (column, row)));
            let term = |(column, row)| Term { column, row, factor: block[mark(column, row)] };
            blocks.map(term).collect()
        };
        Some(result.chunks(block_bytes).map(terms).collect())
    }

    /// RDOR (Xiang et al., 2010). A row and a diagonal share a block, so rebuilding some blocks by
    /// each reads fewer than either alone. Tries every split, for the one that sends the least.
    fn by_rows_and_diagonals(self, rdp: Rdp) -> Option<Vec<Vec<Term>>> {
        let (rows, parity) = (rdp.rows(), rdp.diagonal_column() as u8);
        let others = || (0..parity).filter(|&column| column != self.wanted);
        let is_known = |column| self.zeroes.contains(column) || self.sources.contains(column);
        if self.wanted == parity || !others().chain([parity]).all(is_known) {
            return None;
        }
        let term = |column, row| Term { column, row, factor: 1 };
        let ways = |row| {
            let diagonal = rdp.diagonal_of(self.wanted.into(), row);
            let crossings =
                others().map(|column| term(column, rdp.row_of(column.into(), diagonal)));
            let by_diagonal = crossings.filter(|it| it.row < rows).chain([term(parity, diagonal)]);
            let by_row: Vec<_> = others().map(|column| term(column, row)).collect();
            [by_row.clone(), if diagonal < rows { by_diagonal.collect() } else { by_row }]
        };
        let ways: Vec<[Vec<Term>; 2]> = (0..rows).map(ways).collect();
        let sums = |split: usize| ways.iter().zip(0..).map(move |(it, row)| &it[split >> row & 1]);
        let sent_and_read = |&split: &usize| {
            let mut used = [0u16; crate::code::MAX_COLUMNS];
            sums(split).flatten().for_each(|term| used[usize::from(term.column)] |= 1 << term.row);
            let blocks = |column: u8| used[usize::from(column)].count_ones();
            let read: u32 = self.sources.iter().map(blocks).sum();
            (read - self.local.map_or(0, blocks), read)
        };
        let best = (0..1 << rows).min_by_key(sent_and_read)?;
        Some(sums(best).cloned().collect())
    }
}
