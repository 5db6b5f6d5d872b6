//! Two columns of RDP at once, in one pass over the others.
//!
//! A step takes the same cache line of every block of a unit, and sums the rows and the diagonals
//! in registers. Each byte is read once and written once.
//!
//! Registers cannot be indexed, so the code is renumbered to suit the loop. With positions a and b
//! wanted and d = b−a, position u here is really a+u·d, and row t is really t·d−1, all mod p.
//! Diagonals stay diagonals, row 0 is the zero row, and the wanted positions are always 0 and 1.
#![allow(unsafe_code)]

use std::{array, mem};

use super::{BLOCK_BYTES, MAX_P, Rdp};
use crate::code::Columns;
use crate::code::prefetch::{LINE_BYTES, prefetch_for_later};
use crate::code::vector::{Kernel, Routine, Vector, end_streams};

/// Longer columns are taken to come from memory, and to go back there.
const CACHED_BYTES: usize = 1 << 20;

impl Rdp {
    /// Overwrites the row parity and the diagonal parity.
    pub fn encode(self, kernel: Kernel, data: &[&[u8]], parity: [&mut [u8]; 2]) {
        self.pass(kernel, [0, 1], &array::from_fn(|column| data.get(column).copied()), parity);
    }

    /// `columns` lacks only `targets`, and neither is the diagonal parity.
    pub fn reconstruct_pair(
        self,
        kernel: Kernel,
        targets: [usize; 2],
        columns: &Columns,
        outs: [&mut [u8]; 2],
    ) {
        self.pass(kernel, targets.map(|column| self.position(column)), columns, outs);
    }

    fn pass(self, kernel: Kernel, [a, b]: [usize; 2], columns: &Columns, outs: [&mut [u8]; 2]) {
        let (p, len) = (usize::from(self.p), outs[0].len());
        assert!(a != b && a.max(b) < p);
        assert!(len.is_multiple_of(self.unit_bytes()) && outs[1].len() == len);
        assert!(columns.iter().flatten().all(|column| column.len() == len));
        let outs = outs.map(<[u8]>::as_mut_ptr);
        let mut pass = Pass {
            p,
            positions: [None; MAX_P],
            rows: [0; MAX_P],
            diagonals: [None; MAX_P],
            diagonal_parity: columns[self.diagonal_column()],
            outs,
            len,
            is_cold: len > CACHED_BYTES && outs.iter().all(|it| it.addr() % LINE_BYTES == 0),
        };
        let (stride, mut position, mut row) = (self.wrap(b + p - a), a, self.rows());
        for at in 0..p {
            let diagonal = self.wrap(row + a);
            pass.positions[at] = self.column_at(position).and_then(|column| columns[column]);
            pass.rows[at] = row * BLOCK_BYTES;
            pass.diagonals[at] = (diagonal < self.rows()).then_some(diagonal * BLOCK_BYTES);
            (position, row) = (self.wrap(position + stride), self.wrap(row + stride));
        }
        // SAFETY: the lengths are asserted, and `outs` are borrowed for this call. As p is prime,
        // only the first row is the one that is not stored.
        unsafe { kernel.run(&pass) }
    }
}

/// Every column must be valid for `len` bytes, which are whole units. If `is_cold`, `outs` must be
/// aligned to lines.
struct Pass<'a> {
    p: usize,
    positions: [Option<&'a [u8]>; MAX_P],
    /// Where each row's block starts in a unit. All but the first must lie within it.
    rows: [usize; MAX_P],
    /// Likewise for the diagonals that are stored.
    diagonals: [Option<usize>; MAX_P],
    /// With it the pass decodes, and without it encodes.
    diagonal_parity: Option<&'a [u8]>,
    outs: [*mut u8; 2],
    len: usize,
    is_cold: bool,
}

/// One line of each row and diagonal, summed over the columns at hand.
struct Sums<Line, const P: usize> {
    rows: [Line; P],
    diagonals: [Line; P],
}

impl Routine for &Pass<'_> {
    #[inline(always)]
    unsafe fn run<V: Vector, Line: Vector>(self) {
        // SAFETY: the caller's promise.
        unsafe {
            match self.p {
                3 => self.units::<Line, 3>(),
                5 => self.units::<Line, 5>(),
                7 => self.units::<Line, 7>(),
                11 => self.units::<Line, 11>(),
                13 => self.units::<Line, 13>(),
                p => unreachable!("no code has the prime {p}"),
            }
        }
    }
}

/// All of these need what [`Routine::run`] does. `P` must be `p`, and `at` the start of a line in
/// the first block of a unit.
impl Pass<'_> {
    #[inline(always)]
    unsafe fn units<Line: Vector, const P: usize>(&self) {
        let unit_bytes = (P - 1) * BLOCK_BYTES;
        for start in (0..self.len).step_by(unit_bytes) {
            for skip_bytes in (0..BLOCK_BYTES).step_by(LINE_BYTES) {
                if self.is_cold {
                    self.prefetch::<P>(start + unit_bytes + skip_bytes * (P - 1));
                }
                let at = start + skip_bytes;
                // SAFETY: the caller's promise, and the columns have this whole unit.
                unsafe {
                    match self.diagonal_parity {
                        None => self.encode::<Line, P>(at),
                        Some(parity) => self.decode::<Line, P>(parity, at),
                    }
                }
            }
        }
        if self.is_cold {
            end_streams();
        }
    }

    /// A step reads too many places for the CPU to foresee. This asks for as many lines of the
    /// next unit, in the order that suits the memory.
    #[inline(always)]
    fn prefetch<const P: usize>(&self, start: usize) {
        for column in self.positions[..P].iter().chain([&self.diagonal_parity]).flatten() {
            let first = column.as_ptr().wrapping_add(start);
            (0..P - 1).for_each(|line| prefetch_for_later(first.wrapping_add(line * LINE_BYTES)));
        }
    }

    #[inline(always)]
    unsafe fn sums<Line: Vector, const P: usize>(&self, first: usize, at: usize) -> Sums<Line, P> {
        // SAFETY: the caller's promise. Row 0 is not read, and zeroes are a valid vector.
        unsafe {
            let Sums { mut rows, mut diagonals } = mem::zeroed::<Sums<Line, P>>();
            // The sums stay in registers only if every index is a constant.
            macro_rules! unrolled {
                ($($position:literal)*) => {$(
                    if (first..P).contains(&$position)
                        && let Some(column) = self.positions[$position]
                    {
                        for row in 1..P {
                            let line = load(column, at + self.rows[row]);
                            let diagonal = (row + $position) % P;
                            rows[row] = rows[row].xor(line);
                            diagonals[diagonal] = diagonals[diagonal].xor(line);
                        }
                    }
                )*};
            }
            unrolled!(0 1 2 3 4 5 6 7 8 9 10 11 12);
            Sums { rows, diagonals }
        }
    }

    /// Here d is 1, so row t and diagonal t are both block t−1. The row parity has position p−1,
    /// which puts its row t+1 on diagonal t.
    #[inline(always)]
    unsafe fn encode<Line: Vector, const P: usize>(&self, at: usize) {
        // SAFETY: the caller's promise, and row 0 is not written.
        unsafe {
            let Sums { rows, diagonals } = self.sums::<Line, P>(0, at);
            for row in 1..P {
                let diagonal = diagonals[row].xor(rows[(row + 1) % P]);
                self.store(at + self.rows[row], [rows[row], diagonal]);
            }
        }
    }

    /// Diagonal t lacks row t of the first column and row t−1 of the second. So it gives the one,
    /// and then row t gives the second column's next block.
    #[inline(always)]
    unsafe fn decode<Line: Vector, const P: usize>(&self, parity: &[u8], at: usize) {
        // SAFETY: the caller's promise, and row 0 is not written.
        unsafe {
            let Sums { rows, mut diagonals } = self.sums::<Line, P>(2, at);
            // Every row adds up to zero, so the diagonal that is not stored is the sum of the rest.
            let (mut unstored, mut second) = (rows[0], rows[0]);
            for (sum, start) in diagonals.iter_mut().zip(&self.diagonals) {
                if let Some(start) = start {
                    let line = load(parity, at + start);
                    (*sum, unstored) = (sum.xor(line), unstored.xor(line));
                }
            }
            for row in 1..P {
                let mut first = diagonals[row].xor(second);
                if self.diagonals[row].is_none() {
                    first = first.xor(unstored);
                }
                second = first.xor(rows[row]);
                self.store(at + self.rows[row], [first, second]);
            }
        }
    }

    #[inline(always)]
    unsafe fn store<Line: Vector>(&self, at: usize, lines: [Line; 2]) {
        for (out, line) in self.outs.into_iter().zip(lines) {
            // SAFETY: the caller's promise. If the pass is cold, `out` is aligned, and so is this.
            unsafe {
                let to = out.add(at).cast::<Line>();
                if self.is_cold { line.stream(to) } else { to.write_unaligned(line) }
            }
        }
    }
}

/// # Safety
///
/// `column` must have a whole line from `at` on.
#[inline(always)]
unsafe fn load<Line: Vector>(column: &[u8], at: usize) -> Line {
    // SAFETY: the caller's promise.
    unsafe { column.as_ptr().add(at).cast::<Line>().read_unaligned() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::tests::{random_columns, seeded};

    /// Runs `pass` on outputs that start `shift` bytes after a line, and checks all around them.
    fn assert_gives(expected: [&[u8]; 2], shift: usize, pass: impl FnOnce([&mut [u8]; 2])) {
        let len = expected[0].len();
        let mut buffers = [(); 2].map(|()| vec![0xa5; len + 3 * LINE_BYTES]);
        let start = |buffer: &[u8]| buffer.as_ptr().align_offset(LINE_BYTES) + LINE_BYTES + shift;
        pass(buffers.each_mut().map(|buffer| {
            let start = start(buffer);
            &mut buffer[start..][..len]
        }));
        for (buffer, expected) in buffers.iter().zip(expected) {
            let (before, rest) = buffer.split_at(start(buffer));
            assert!(rest[..len] == *expected, "wrong bytes");
            assert!(before.iter().chain(&rest[len..]).all(|&byte| byte == 0xa5), "a stray write");
        }
    }

    #[test]
    fn every_kernel_gives_every_pair_in_the_cache_and_from_memory() {
        let (mut rng, kernels) = (seeded(9), Kernel::all());
        for (k, most_bytes) in (2..=12).map(|k| (k, 0)).chain([(3, CACHED_BYTES)]) {
            let (rdp, code) = (Rdp::new(k).unwrap(), format!("rdp:{k}+2").parse().unwrap());
            let all = random_columns(code, most_bytes / rdp.unit_bytes() + 2, &mut rng);
            let all: Vec<_> = all.iter().map(Vec::as_slice).collect();
            for (&kernel, shift) in kernels.iter().flat_map(|kernel| [(kernel, 0), (kernel, 1)]) {
                println!("{code} by {}, {most_bytes} bytes and more, shift {shift}", kernel.name());
                assert_gives([all[k], all[k + 1]], shift, |to| rdp.encode(kernel, &all[..k], to));
                let pairs = (0..=k).flat_map(|a| (0..=k).map(move |b| [a, b]));
                for lost in pairs.filter(|[a, b]| a != b) {
                    let kept = |at| all.get(at).copied().filter(|_| !lost.contains(&at));
                    assert_gives(lost.map(|column| all[column]), shift, |to| {
                        rdp.reconstruct_pair(kernel, lost, &array::from_fn(kept), to);
                    });
                }
            }
        }
    }
}
