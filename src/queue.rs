//! A first-in, first-out byte buffer whose contents are always one slice.

/// What an emptied queue keeps for reuse; see [`ByteQueue::relax`].
const KEEP_BYTES: usize = 32 << 10;

/// A buffer past this size goes as soon as it has drained. A node has dozens of queues, and large
/// values pass through them all, but only through a few at a time.
const LARGE_BYTES: usize = 512 << 10;

/// Bytes are appended at the back and consumed from the front. The user sets the bound.
#[derive(Debug, Default)]
pub struct ByteQueue {
    buffer: Vec<u8>,
    head: usize,
    /// The most it has held since the last `relax`.
    peak: usize,
    keeps_large_buffer: bool,
}

impl ByteQueue {
    /// A queue that fills and drains over and over. Only `relax` takes its buffer away.
    pub fn for_bursts() -> ByteQueue {
        ByteQueue { keeps_large_buffer: true, ..ByteQueue::default() }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.head..]
    }

    pub fn len(&self) -> usize {
        self.buffer.len() - self.head
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// The vector to append to. What it already holds must stay as it is.
    pub fn back(&mut self) -> &mut Vec<u8> {
        &mut self.buffer
    }

    pub fn consume(&mut self, len: usize) {
        assert!(len <= self.len());
        self.peak = self.peak.max(self.buffer.len());
        self.head += len;
        let is_large = self.buffer.capacity() > LARGE_BYTES && !self.keeps_large_buffer;
        if is_large && self.len() <= self.buffer.capacity() / 8 {
            (self.buffer, self.head) = (self.bytes().to_vec(), 0);
        } else if self.len() <= self.head {
            // Moving the rest only once it is the smaller part costs under one copy per byte.
            self.buffer.drain(..self.head);
            self.head = 0;
        }
    }

    pub fn clear(&mut self) {
        self.consume(self.len());
    }

    /// Gives back the capacity that has gone unused since the last call. Called on a timer, it
    /// lets a burst's memory go without making a steady load allocate.
    pub fn relax(&mut self) {
        let needed = std::mem::take(&mut self.peak).max(self.buffer.len()).max(KEEP_BYTES);
        if self.buffer.capacity() > 4 * needed {
            self.buffer.shrink_to(needed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_order_in_bounded_space() {
        let mut queue = ByteQueue::default();
        queue.push(&[0, 1, 2]);
        for byte in 3..=255u8 {
            queue.push(&[byte]);
            queue.consume(1);
            assert_eq!(queue.bytes(), [byte - 2, byte - 1, byte]);
        }
        assert!(queue.buffer.capacity() <= 16);
    }

    #[test]
    fn gives_back_a_burst_after_one_quiet_interval() {
        let mut queue = ByteQueue::default();
        queue.push(&vec![0; LARGE_BYTES]);
        queue.clear();
        queue.relax();
        assert_eq!(queue.buffer.capacity(), LARGE_BYTES);
        queue.relax();
        assert_eq!(queue.buffer.capacity(), KEEP_BYTES);
    }

    #[test]
    fn gives_back_a_large_buffer_at_once() {
        let mut queue = ByteQueue::default();
        queue.push(&vec![7; 2 * LARGE_BYTES]);
        queue.consume(2 * LARGE_BYTES - 2);
        assert_eq!((queue.bytes(), queue.buffer.capacity()), (&[7, 7][..], 2));
    }
}
