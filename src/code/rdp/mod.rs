//! Row-diagonal parity (Corbett et al., FAST 2004).
//!
//! With the prime p, a unit is p−1 rows of one block each. Data column j has *position* j and the
//! row parity has position p−1; positions in between, and row p−1, count as zero. The block in row
//! i at position j lies on diagonal (i+j) mod p. Row d of the diagonal parity is the XOR of
//! diagonal d, and diagonal p−1 is not stored. The diagonals for p=5:
//!
//! ```text
//! position   0 1 2 3   4
//! row 0      0 1 2 3   -
//! row 1      1 2 3 -   0
//! row 2      2 3 - 0   1
//! row 3      3 - 0 1   2
//! ```

mod pair;

use std::ops::Range;

use super::kernel::xor_of;
use super::{Columns, MAX_DATA_COLUMNS};

const BLOCK_BYTES: usize = 1024;
const MAX_P: usize = 13;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Rdp {
    k: u8,
    p: u8,
}

impl Rdp {
    pub(super) fn new(k: usize) -> Option<Self> {
        let p = match k {
            2 => 3,
            3..=4 => 5,
            5..=6 => 7,
            7..=10 => 11,
            11..=MAX_DATA_COLUMNS => 13,
            _ => return None,
        };
        Some(Self { k: k as u8, p })
    }

    pub(super) const fn data_columns(self) -> usize {
        self.k as usize
    }

    const fn row_column(self) -> usize {
        self.data_columns()
    }

    pub(super) const fn diagonal_column(self) -> usize {
        self.data_columns() + 1
    }

    /// p−1: the number of rows, and so the number of the row and the diagonal that are not stored.
    pub(super) const fn rows(self) -> usize {
        self.p as usize - 1
    }

    pub(super) const fn unit_bytes(self) -> usize {
        self.rows() * BLOCK_BYTES
    }

    fn position(self, column: usize) -> usize {
        if column == self.row_column() { self.rows() } else { column }
    }

    /// `None` for the positions that count as zero.
    fn column_at(self, position: usize) -> Option<usize> {
        let is_data = position < self.data_columns();
        if position == self.rows() { Some(self.row_column()) } else { is_data.then_some(position) }
    }

    /// `sum` mod p for a sum below 2p, without dividing.
    fn wrap(self, sum: usize) -> usize {
        sum.checked_sub(self.p.into()).unwrap_or(sum)
    }

    /// The diagonal on which `column` has `row`.
    pub(super) fn diagonal_of(self, column: usize, row: usize) -> usize {
        self.wrap(row + self.position(column))
    }

    /// The row in which `diagonal` crosses `column`.
    pub(super) fn row_of(self, column: usize, diagonal: usize) -> usize {
        self.wrap(diagonal + usize::from(self.p) - self.position(column))
    }

    /// A changed block alters its own diagonal, and that of the row parity block which it alters.
    /// `visit` gets each piece of the delta with each offset in the diagonal parity that it goes to.
    pub(super) fn spread(
        self,
        source: usize,
        offset: usize,
        mut delta: &[u8],
        mut visit: impl FnMut(usize, &[u8]),
    ) {
        let (mut unit, mut row) =
            (offset / self.unit_bytes(), offset % self.unit_bytes() / BLOCK_BYTES);
        let mut skip_bytes = offset % BLOCK_BYTES;
        while !delta.is_empty() {
            let (piece, rest) = delta.split_at(delta.len().min(BLOCK_BYTES - skip_bytes));
            for column in [source, self.row_column()] {
                let diagonal = self.diagonal_of(column, row);
                if diagonal < self.rows() {
                    visit(unit * self.unit_bytes() + block(diagonal).start + skip_bytes, piece);
                }
            }
            (delta, skip_bytes) = (rest, 0);
            (unit, row) = if row + 1 < self.rows() { (unit, row + 1) } else { (unit + 1, 0) };
        }
    }

    /// Whether `targets` are two of the data and row parity columns, and `columns` has neither.
    pub(super) fn lacks_in_rows(self, targets: [usize; 2], columns: &Columns) -> bool {
        let is_lacking = |&target: &usize| target <= self.row_column() && columns[target].is_none();
        targets[0] != targets[1] && targets.iter().all(is_lacking)
    }

    /// As p is prime, the diagonals that cross two columns link all p rows in one ring. This goes one
    /// way from the zero row, as far as the diagonal that is not stored. `visit` gets each diagonal,
    /// its row in `from` unless that is the zero row, and its row in `to`.
    #[inline(always)]
    fn walk(self, [from, to]: [usize; 2], mut visit: impl FnMut(usize, Option<usize>, usize)) {
        let mut known = None;
        loop {
            let diagonal = self.diagonal_of(from, known.unwrap_or(self.rows()));
            if diagonal == self.rows() {
                return;
            }
            let next = self.row_of(to, diagonal);
            visit(diagonal, known.replace(next), next);
        }
    }

    /// `columns` lacks the target and at most one other.
    pub(super) fn reconstruct(self, target: usize, columns: &Columns, out: &mut [u8]) {
        let lost =
            (0..=self.row_column()).find(|&column| column != target && columns[column].is_none());
        if lost.is_none() && target != self.diagonal_column() {
            return self.codeword(columns, 0, None).in_rows(0..out.len()).xor_to(out);
        }

        for (unit, out) in out.chunks_exact_mut(self.unit_bytes()).enumerate() {
            let codeword = self.codeword(columns, unit * self.unit_bytes(), lost);
            match lost {
                Some(lost) if target != self.diagonal_column() => codeword.solve(target, lost, out),
                _ => codeword.sum_diagonals(out),
            }
        }
    }

    fn codeword<'a>(self, columns: &'a Columns, start: usize, lost: Option<usize>) -> Codeword<'a> {
        let (in_rows, diagonal_parity) =
            (&columns[..=self.row_column()], columns[self.diagonal_column()]);
        Codeword { rdp: self, in_rows, diagonal_parity, start, lost }
    }
}

/// What is at hand of one codeword.
struct Codeword<'a> {
    rdp: Rdp,
    /// The data columns and the row parity.
    in_rows: &'a [Option<&'a [u8]>],
    diagonal_parity: Option<&'a [u8]>,
    /// Where the unit starts in each column.
    start: usize,
    /// The column of `in_rows`, other than the target, that is missing.
    lost: Option<usize>,
}

impl<'a> Codeword<'a> {
    /// The blocks at hand on `diagonal`, its parity included. The lost column's block is the XOR
    /// of the rest of its row, so those stand in for it, and that column is never computed.
    #[inline(always)]
    fn terms(&self, diagonal: usize) -> Terms<'a> {
        let mut terms = Terms::NONE;
        let mut push = |bytes: Option<&'a [u8]>, row| {
            if let Some(bytes) = bytes
                && row < self.rdp.rows()
            {
                terms.push(&bytes[self.start..][block(row)]);
            }
        };
        push(self.diagonal_parity, diagonal);
        for (column, &bytes) in self.in_rows.iter().enumerate() {
            push(bytes, self.rdp.row_of(column, diagonal));
            if let Some(lost) = self.lost {
                push(bytes, self.rdp.row_of(lost, diagonal));
            }
        }
        terms
    }

    /// These bytes of every column in the rows that is at hand.
    #[inline(always)]
    fn in_rows(&self, bytes: Range<usize>) -> Terms<'a> {
        let mut terms = Terms::NONE;
        self.in_rows.iter().flatten().for_each(|it| terms.push(&it[self.start..][bytes.clone()]));
        terms
    }

    fn sum_diagonals(&self, out: &mut [u8]) {
        for (diagonal, out) in out.chunks_exact_mut(BLOCK_BYTES).enumerate() {
            self.terms(diagonal).xor_to(out);
        }
    }

    /// A diagonal's terms add up to the XOR of two of the target's blocks: those in the rows where
    /// it crosses `target` and `lost`.
    fn solve(&self, target: usize, lost: usize, out: &mut [u8]) {
        for columns in [[lost, target], [target, lost]] {
            self.rdp.walk(columns, |diagonal, known, next| {
                let mut terms = self.terms(diagonal);
                let Some(known) = known else { return terms.xor_to(&mut out[block(next)]) };
                let blocks = out.get_disjoint_mut([block(known), block(next)]);
                let [known, next] = blocks.expect("a diagonal has one block in each row");
                terms.push(known);
                terms.xor_to(next);
            });
        }
    }
}

fn block(row: usize) -> Range<usize> {
    row * BLOCK_BYTES..(row + 1) * BLOCK_BYTES
}

/// The operands of one XOR, kept on the stack: at most a row and a diagonal.
struct Terms<'a> {
    slices: [&'a [u8]; 2 * (MAX_DATA_COLUMNS + 1)],
    len: usize,
}

impl<'a> Terms<'a> {
    const NONE: Self = Terms { slices: [&[]; _], len: 0 };

    fn push(&mut self, bytes: &'a [u8]) {
        self.slices[self.len] = bytes;
        self.len += 1;
    }

    fn xor_to(&self, out: &mut [u8]) {
        xor_of(out, &self.slices[..self.len]);
    }
}
