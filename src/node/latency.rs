//! How long requests take, without reading a clock for each.
//!
//! A request counts from the start of the turn that parsed it. If a later turn answers it, it counts
//! until that turn's start; otherwise until the end of its own.

use std::mem;

/// Buckets end at powers of two, from 16 µs to about 17 s. One more has no end.
const FIRST_BOUND_BITS: u32 = 4;
const BOUNDS: usize = 21;

/// Requests that are timed apart: only writes wait for parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Read,
    Write,
}

/// When a turn began. It wraps after 71 minutes, which no request should outlast.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp(u32);

/// One worker's histograms, or several merged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Latency {
    turn: Stamp,
    /// By class: answers of this turn that are in no bucket yet.
    untimed: [u32; 2],
    histograms: [Histogram; 2],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Histogram {
    counts: [u64; BOUNDS + 1],
    pub sum_us: u64,
}

impl Latency {
    pub fn begin_turn(&mut self, now_us: u64) {
        self.turn = Stamp(now_us as u32);
    }

    pub fn stamp(&self) -> Stamp {
        self.turn
    }

    /// Counts a request that was parsed in the turn of `since`.
    pub fn answered(&mut self, class: Class, since: Stamp) {
        match self.turn.0.wrapping_sub(since.0) {
            0 => self.untimed[class as usize] = self.untimed[class as usize].wrapping_add(1),
            waited_us => self.histograms[class as usize].record(waited_us, 1),
        }
    }

    /// Reads the `clock` only if the turn answered a request of its own.
    pub fn end_turn(&mut self, clock: impl FnOnce() -> u64) {
        if self.untimed != [0; 2] {
            let took_us = (clock() as u32).wrapping_sub(self.turn.0);
            for (histogram, count) in self.histograms.iter_mut().zip(mem::take(&mut self.untimed)) {
                histogram.record(took_us, count.into());
            }
        }
    }

    pub fn merge(&mut self, other: &Latency) {
        for (sum, part) in self.histograms.iter_mut().zip(&other.histograms) {
            sum.counts.iter_mut().zip(part.counts).for_each(|(sum, part)| *sum += part);
            sum.sum_us += part.sum_us;
        }
    }

    pub fn of(&self, class: Class) -> &Histogram {
        &self.histograms[class as usize]
    }
}

impl Histogram {
    fn record(&mut self, took_us: u32, count: u64) {
        let bits = u32::BITS - took_us.saturating_sub(1).leading_zeros();
        self.counts[BOUNDS.min(bits.saturating_sub(FIRST_BOUND_BITS) as usize)] += count;
        self.sum_us += u64::from(took_us) * count;
    }

    /// Each bound in microseconds, with the number of requests that took no longer.
    pub fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        (0..BOUNDS).map(|at| (1 << FIRST_BOUND_BITS << at, self.counts[..=at].iter().sum()))
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_falls_into_the_first_bucket_that_it_does_not_exceed() {
        for (took_us, bound_us) in
            [(0, Some(16)), (16, Some(16)), (17, Some(32)), (1 << 24, Some(1 << 24)), (!0, None)]
        {
            let mut histogram = Histogram::default();
            histogram.record(took_us, 3);
            let first = histogram.cumulative().find(|&(_, count)| count > 0);
            assert_eq!((first, histogram.count()), (bound_us.map(|bound| (bound, 3)), 3));
        }
    }

    #[test]
    fn requests_are_timed_by_turns_also_when_the_stamp_wraps() {
        let (mut latency, start_us) = (Latency::default(), (1 << 32) - 10);
        latency.begin_turn(start_us);
        let first = latency.stamp();
        (0..2).for_each(|_| latency.answered(Class::Read, first));
        latency.end_turn(|| start_us + 40);
        latency.begin_turn(start_us + 500);
        latency.answered(Class::Write, first);
        latency.end_turn(|| unreachable!("nothing is left to time"));

        let mut sum = latency;
        sum.merge(&latency);
        let totals = |class| (sum.of(class).count(), sum.of(class).sum_us);
        assert_eq!([Class::Read, Class::Write].map(totals), [(4, 160), (2, 1000)]);
    }
}
