//! A byte stream from one worker to another, over an SPSC ring.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::Doorbell;

/// The sending end.
pub struct Writer {
    ring: rtrb::Producer<u8>,
    wants_room: Arc<AtomicBool>,
    reader: Arc<Doorbell>,
}

/// The receiving end.
pub struct Reader {
    ring: rtrb::Consumer<u8>,
    wants_room: Arc<AtomicBool>,
    writer: Arc<Doorbell>,
    marked_bytes: usize,
}

/// Makes a pipe between the owners of two doorbells.
pub fn new(len_bytes: usize, writer: Arc<Doorbell>, reader: Arc<Doorbell>) -> (Writer, Reader) {
    let (producer, consumer) = rtrb::RingBuffer::new(len_bytes);
    let wants_room = Arc::new(AtomicBool::new(false));
    (
        Writer { ring: producer, wants_room: wants_room.clone(), reader },
        Reader { ring: consumer, wants_room, writer, marked_bytes: 0 },
    )
}

impl Writer {
    /// Returns how many bytes fitted. If not all, the writer's doorbell rings when more may.
    pub fn write(&mut self, bytes: &[u8]) -> usize {
        let (written, rest) = self.ring.push_partial_slice(bytes);
        if !rest.is_empty() {
            self.wants_room.store(true, Ordering::Release);
        }
        // Even if nothing fitted: the reader may have emptied the ring before the flag went up.
        self.reader.ring();
        written.len()
    }
}

impl Reader {
    /// Notes what has arrived so far, so that a clock read next is later than all of it.
    pub fn mark(&mut self) {
        self.marked_bytes = self.ring.slots();
    }

    /// Hands over the marked bytes, in up to two pieces. Call it after every wake-up.
    pub fn read(&mut self, mut receive: impl FnMut(&[u8])) {
        if self.marked_bytes > 0 {
            let len_bytes = std::mem::take(&mut self.marked_bytes);
            let chunk = self.ring.read_chunk(len_bytes).expect("marked bytes stay in the ring");
            let (first, second) = chunk.as_slices();
            receive(first);
            if !second.is_empty() {
                receive(second);
            }
            chunk.commit_all();
        }
        if self.wants_room.load(Ordering::Relaxed) && self.wants_room.swap(false, Ordering::AcqRel)
        {
            self.writer.ring();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;
    use std::time::Duration;

    use super::*;
    use crate::sys::reactor::Reactor;

    /// Both ends sleep with no timeout, so one lost wake-up stops the transfer for good.
    #[test]
    fn no_wake_up_is_lost_on_an_empty_or_a_full_ring() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let sent: Vec<u8> = (0..200_000).map(|_| rng.u8(..)).collect();
        let [left, right] = [(); 2].map(|()| Arc::new(Doorbell::new().unwrap()));
        let (mut writer, mut reader) = new(61, left.clone(), right.clone());
        let sleep = |reactor: &mut Reactor<()>| {
            reactor.wait(u64::MAX).unwrap();
            assert!(reactor.next_event().is_none());
        };

        let (source, len_bytes) = (sent.clone(), sent.len());
        thread::spawn(move || {
            let (mut reactor, mut rest) = (Reactor::new(left).unwrap(), &source[..]);
            while !rest.is_empty() {
                let offered = rng.usize(1..100).min(rest.len());
                let written = writer.write(&rest[..offered]);
                rest = &rest[written..];
                if written < offered {
                    sleep(&mut reactor);
                }
            }
        });
        let (done, result) = mpsc::channel();
        thread::spawn(move || {
            let (mut reactor, mut received) = (Reactor::new(right).unwrap(), Vec::new());
            while received.len() < len_bytes {
                sleep(&mut reactor);
                reader.mark();
                reader.read(|bytes| received.extend_from_slice(bytes));
            }
            done.send(received).unwrap();
        });
        assert!(result.recv_timeout(Duration::from_secs(120)).expect("stuck") == sent);
    }

    #[test]
    fn bytes_that_arrive_after_the_mark_wait_for_the_next() {
        let doorbell = Arc::new(Doorbell::new().unwrap());
        let (mut writer, mut reader) = new(16, doorbell.clone(), doorbell);
        let mut received = Vec::new();
        writer.write(b"early");
        reader.mark();
        writer.write(b"late");
        reader.read(|bytes| received.extend_from_slice(bytes));
        assert_eq!(received, b"early");
    }
}
