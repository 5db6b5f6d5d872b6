//! What a stream is to send next: bytes of its own, with borrowed ones spliced in.

use std::ops::Range;
use std::rc::Rc;

/// Part of a buffer that its lender keeps too. While it is shared, nobody can change it.
#[derive(Clone, Debug)]
pub struct Loan {
    pub buffer: Rc<Vec<u8>>,
    pub range: Range<usize>,
}

impl Loan {
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}

#[derive(Debug, Default)]
pub struct Output {
    /// Append only, once anything has been lent.
    pub bytes: Vec<u8>,
    /// Each with how many of `bytes` go before it.
    loans: Vec<(usize, Loan)>,
}

impl Output {
    /// Appends without copying.
    pub fn lend(&mut self, loan: Loan) {
        if !loan.range.is_empty() {
            self.loans.push((self.bytes.len(), loan));
        }
    }

    pub fn len(&self) -> usize {
        self.bytes.len() + self.loans.iter().map(|(_, loan)| loan.range.len()).sum::<usize>()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.is_plain()
    }

    /// Whether `bytes` is all of it.
    pub fn is_plain(&self) -> bool {
        self.loans.is_empty()
    }

    /// All that follows the first `skip_bytes`, in order. No slice is empty.
    pub fn slices(&self, mut skip_bytes: usize) -> impl Iterator<Item = &[u8]> {
        let mut own_start = 0;
        let spliced = self.loans.iter().flat_map(move |(at, loan)| {
            [&self.bytes[std::mem::replace(&mut own_start, *at)..*at], loan.bytes()]
        });
        let last = &self.bytes[self.loans.last().map_or(0, |&(at, _)| at)..];
        spliced.chain([last]).filter_map(move |slice| {
            let skipped = skip_bytes.min(slice.len());
            skip_bytes -= skipped;
            Some(&slice[skipped..]).filter(|rest| !rest.is_empty())
        })
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.loans.clear();
    }

    /// Moves all of it to the end of `into`.
    #[cfg(any(test, fuzzing))]
    pub fn drain_into(&mut self, into: &mut Vec<u8>) {
        self.slices(0).for_each(|slice| into.extend_from_slice(slice));
        self.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loans_keep_their_places_wherever_a_send_stops() {
        let (mut output, buffer) = (Output::default(), Rc::new(b"0123456789".to_vec()));
        for (range, own) in [(1..3, "ab"), (3..4, ""), (4..4, ""), (7..10, "c")] {
            output.lend(Loan { buffer: buffer.clone(), range });
            output.bytes.extend(own.bytes());
        }
        let whole = b"12ab3789c";
        assert_eq!(output.len(), whole.len());
        for sent in 0..=whole.len() {
            let slices: Vec<_> = output.slices(sent).collect();
            assert_eq!(slices.concat(), whole[sent..]);
            assert!(slices.iter().all(|slice| !slice.is_empty()));
        }
    }
}
