//! Flow control for one connection: the arithmetic, without the verbs.
//!
//! A write with data takes bytes of the peer's ring and one of its posted receives. Both come back
//! as credits, in the immediate of any write the other way:
//!
//! ```text
//! 31       24 23                      0
//! | writes   | bytes                   |
//! ```
//!
//! Credits never wait for credits. An empty write is sent only to return a quarter of the bytes or
//! of the writes, so at most eight can be on their way, and receives are set aside for those.

use std::io;
use std::ops::{AddAssign, Range, SubAssign};

pub const RING_BYTES: usize = 1 << 20;
/// Small enough that the receiver works on one write while the next is on the wire.
pub const MAX_WRITE_BYTES: usize = 64 << 10;
const DATA_WRITES: usize = 128;
/// For data, for credits, and for the write that ends a stream.
pub const RECEIVES: usize = DATA_WRITES + 8 + 1;
pub const SENDS: usize = 128;

/// Credits go out on their own once this much is owed.
const CREDITS_DUE: Amount = Amount { writes: DATA_WRITES / 4, bytes: RING_BYTES / 4 };
/// A completion is asked for after this much, so a full send queue always has one coming.
const SIGNAL_DUE: Amount = Amount { writes: SENDS / 4, bytes: RING_BYTES / 4 };

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Amount {
    writes: usize,
    bytes: usize,
}

/// One work request.
#[derive(Debug)]
pub struct Write {
    /// The same in our outbound ring and in the peer's inbound one.
    pub range: Range<usize>,
    pub credits: u32,
    /// If it is signalled: what to pass to [`Window::complete`].
    pub signal: Option<u32>,
}

#[derive(Debug, Default)]
pub struct Window {
    write_at: usize,
    /// Data that the peer has not given back.
    uncredited: Amount,
    /// What the adapter has not given back: send queue entries, and bytes it may yet read.
    incomplete: Amount,
    unsignalled: Amount,
    read_at: usize,
    /// The peer's data that we have not given back, and the part of that which we could.
    held: Amount,
    owed: Amount,
}

impl Window {
    /// The next write, with as much of `len_bytes` as may go. `None` if there is nothing to post.
    pub fn next_write(&mut self, len_bytes: usize) -> Option<Write> {
        let room = RING_BYTES - self.uncredited.bytes.max(self.incomplete.bytes);
        let room = if self.uncredited.writes < DATA_WRITES { room } else { 0 };
        let len_bytes = len_bytes.min(room).min(RING_BYTES - self.write_at).min(MAX_WRITE_BYTES);
        (len_bytes > 0 || self.owed.reaches(CREDITS_DUE)).then(|| self.write(len_bytes, false))?
    }

    /// An empty write whose completion leaves the window [`idle`](Self::is_idle). Post one at most.
    pub fn last_write(&mut self) -> Option<Write> {
        self.write(0, true)
    }

    fn write(&mut self, bytes: usize, must_signal: bool) -> Option<Write> {
        if self.incomplete.writes == SENDS {
            return None;
        }
        let range = self.write_at..self.write_at + bytes;
        self.write_at = range.end % RING_BYTES;
        self.uncredited += Amount::of_data(bytes);
        self.incomplete += Amount { writes: 1, bytes };
        self.unsignalled += Amount { writes: 1, bytes };
        self.held -= self.owed;
        let is_signalled = must_signal || self.unsignalled.reaches(SIGNAL_DUE);
        let signal = is_signalled.then(|| self.unsignalled.take());
        Some(Write { range, credits: self.owed.take(), signal })
    }

    pub fn complete(&mut self, signal: u32) {
        self.incomplete -= Amount::unpack(signal);
    }

    pub fn is_idle(&self) -> bool {
        self.incomplete.writes == 0
    }

    /// Takes in a write of the peer's. Post its receive again before the next write of ours.
    pub fn arrive(&mut self, len_bytes: usize, credits: u32) -> io::Result<()> {
        let breach = |what| Err(io::Error::other(format!("the peer {what}")));
        let credits = Amount::unpack(credits);
        if credits.writes > self.uncredited.writes || credits.bytes > self.uncredited.bytes {
            return breach("returned credits that it did not hold");
        }
        let data = Amount::of_data(len_bytes);
        if self.held.writes + data.writes > DATA_WRITES || data.bytes > RING_BYTES - self.held.bytes
        {
            return breach("wrote beyond its credits");
        }
        self.uncredited -= credits;
        self.held += data;
        self.owed.writes += data.writes;
        Ok(())
    }

    pub fn has_unread(&self) -> bool {
        self.held.bytes > self.owed.bytes
    }

    /// The next bytes of the inbound ring. Copy them out before the next write.
    pub fn read(&mut self) -> Range<usize> {
        let unread_bytes = self.held.bytes - self.owed.bytes;
        let len_bytes = unread_bytes.min(RING_BYTES - self.read_at).min(MAX_WRITE_BYTES);
        let range = self.read_at..self.read_at + len_bytes;
        self.read_at = range.end % RING_BYTES;
        self.owed.bytes += len_bytes;
        range
    }
}

impl Amount {
    fn of_data(bytes: usize) -> Amount {
        Amount { writes: usize::from(bytes > 0), bytes }
    }

    fn reaches(self, limit: Amount) -> bool {
        self.writes >= limit.writes || self.bytes >= limit.bytes
    }

    /// Packs it, and leaves zero.
    fn take(&mut self) -> u32 {
        let Amount { writes, bytes } = std::mem::take(self);
        (writes << 24 | bytes) as u32
    }

    fn unpack(packed: u32) -> Amount {
        Amount { writes: packed as usize >> 24, bytes: packed as usize & 0xff_ffff }
    }
}

impl AddAssign for Amount {
    fn add_assign(&mut self, other: Amount) {
        *self = Amount { writes: self.writes + other.writes, bytes: self.bytes + other.bytes };
    }
}

impl SubAssign for Amount {
    fn sub_assign(&mut self, other: Amount) {
        *self = Amount { writes: self.writes - other.writes, bytes: self.bytes - other.bytes };
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    #[derive(Default)]
    struct End {
        window: Window,
        sent_bytes: usize,
        read_bytes: usize,
        /// Posted, and not yet seen by the other end.
        wire: VecDeque<Write>,
        signals: VecDeque<u32>,
    }

    /// Either end stalls for long stretches, so that every kind of credit runs out both ways.
    #[test]
    fn any_schedule_delivers_everything_within_the_posted_receives() {
        for seed in 0..40 {
            println!("seed {seed}");
            let mut rng = fastrand::Rng::with_seed(seed);
            let largest = 1 << rng.usize(..18);
            let total_bytes = 1000 * largest;
            let mut ends = [End::default(), End::default()];
            for step in 0.. {
                assert!(step < 10_000, "stuck");
                ends.swap(0, rng.usize(..2));
                let [ours, theirs] = &mut ends;
                for write in theirs.wire.drain(..rng.usize(..=theirs.wire.len())) {
                    ours.window.arrive(write.range.len(), write.credits).unwrap();
                }
                while ours.window.has_unread() && rng.u8(..8) > 0 {
                    let range = ours.window.read();
                    assert_eq!(range.start, ours.read_bytes % RING_BYTES);
                    ours.read_bytes += range.len();
                }
                for signal in ours.signals.drain(..rng.usize(..=ours.signals.len())) {
                    ours.window.complete(signal);
                }
                while let Some(write) = (ours.window)
                    .next_write(rng.usize(1..=largest).min(total_bytes - ours.sent_bytes))
                {
                    ours.sent_bytes += write.range.len();
                    ours.signals.extend(write.signal);
                    ours.wire.push_back(write);
                }
                assert!(ours.wire.len() < RECEIVES);
                assert!(ours.sent_bytes - theirs.read_bytes <= RING_BYTES);
                if ends.iter().all(|end| end.read_bytes == total_bytes) {
                    break;
                }
            }
        }
    }

    #[test]
    fn a_peer_cannot_invent_credits_or_overspend_them() {
        assert!(Window::default().arrive(0, 1).is_err());
        assert!(Window::default().arrive(0, 1 << 24).is_err());
        assert!(Window::default().arrive(RING_BYTES + 1, 0).is_err());
        let mut window = Window::default();
        assert_eq!((0..RECEIVES).filter(|_| window.arrive(1, 0).is_ok()).count(), DATA_WRITES);
    }
}
