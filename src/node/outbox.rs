//! The bytes of one channel that the peer has not acknowledged: its own, and loans between them.

use std::collections::VecDeque;
use std::ops::Range;

use crate::frame;
use crate::output::{Loan, Output};
use crate::protocol::peer::Message;
use crate::queue::ByteQueue;

/// Its user sets the bound.
#[derive(Debug, Default)]
pub struct Outbox {
    own: ByteQueue,
    /// Each with how many of `own` lie between it and the loan before.
    loans: VecDeque<(usize, Loan)>,
    lent_bytes: usize,
    /// How many of `own` lie before the last loan.
    spanned_bytes: usize,
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.own.len() + self.lent_bytes
    }

    /// With a `loan`, the last field of `message` must be those very bytes. They are not copied.
    pub fn push(&mut self, message: &Message<'_>, loan: Option<&Loan>) {
        let Some(loan) = loan else { return frame::write(message, self.own.back()) };
        frame::write_all_but(message, loan.bytes(), self.own.back());
        self.loans.push_back((self.own.len() - self.spanned_bytes, loan.clone()));
        self.spanned_bytes = self.own.len();
        self.lent_bytes += loan.range.len();
    }

    /// Appends the bytes in `wanted` to `out`.
    pub fn read(&self, mut wanted: Range<usize>, out: &mut Output) {
        let mut own = self.own.bytes();
        for (gap_bytes, Loan { buffer, range }) in &self.loans {
            if wanted.is_empty() {
                return;
            }
            let gap;
            (gap, own) = own.split_at(*gap_bytes);
            out.bytes.extend_from_slice(&gap[pass(&mut wanted, gap.len())]);
            let Range { start, end } = pass(&mut wanted, range.len());
            out.lend(Loan {
                buffer: buffer.clone(),
                range: range.start + start..range.start + end,
            });
        }
        out.bytes.extend_from_slice(&own[wanted]);
    }

    /// Drops the first `len` bytes.
    pub fn consume(&mut self, len: usize) {
        let (mut dropped, mut lent_bytes) = (0..len, 0);
        while let Some((gap_bytes, Loan { range, .. })) = self.loans.front_mut() {
            let of_gap = pass(&mut dropped, *gap_bytes).end;
            *gap_bytes -= of_gap;
            self.spanned_bytes -= of_gap;
            let of_loan = pass(&mut dropped, range.len()).end;
            range.start += of_loan;
            lent_bytes += of_loan;
            if *gap_bytes + range.len() > 0 {
                break;
            }
            self.loans.pop_front();
        }
        self.lent_bytes -= lent_bytes;
        self.own.consume(len - lent_bytes);
    }

    pub fn relax(&mut self) {
        self.own.relax();
    }
}

/// Moves the origin of `range` past a stretch of `len` bytes, and gives its part in that stretch.
fn pass(range: &mut Range<usize>, len: usize) -> Range<usize> {
    let within = range.start.min(len)..range.end.min(len);
    *range = range.start - within.start..range.end - within.end;
    within
}
