//! Byte buffers that are reused, and given back when they are large and the connection is quiet.

use std::ops::Range;

/// The capacity that an idle connection may keep in each buffer.
pub const KEEP_BYTES: usize = 4 << 10;

/// Whether a buffer of this capacity should go once it is no longer used.
pub fn is_large(capacity: usize) -> bool {
    capacity > KEEP_BYTES
}

/// Shrinks a large buffer that is mostly empty.
pub fn give_back(bytes: &mut Vec<u8>) {
    if is_large(bytes.capacity()) && bytes.len() <= bytes.capacity() / 4 {
        *bytes = bytes.clone();
    }
}

/// Bytes appended at the back and discarded from the front. A position counts from the first byte
/// ever appended, so it stays valid when the contents move.
#[derive(Default)]
pub struct Spool {
    bytes: Vec<u8>,
    /// The position of `bytes[0]`.
    base: usize,
    /// The position of the first byte not discarded.
    start: usize,
}

impl Spool {
    /// All that has not been discarded.
    pub fn contents(&self) -> &[u8] {
        &self.bytes[self.start - self.base..]
    }

    pub fn len(&self) -> usize {
        self.end() - self.start
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, range: Range<usize>) -> &[u8] {
        &self.bytes[range.start - self.base..range.end - self.base]
    }

    /// Lets `write` append, and returns the positions of what it wrote.
    pub fn append(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Range<usize> {
        // Moving no more than was discarded keeps the cost per byte constant.
        let discarded = self.start - self.base;
        if discarded > 0 && discarded >= self.len() {
            self.bytes.drain(..discarded);
            self.base = self.start;
        }
        let start = self.end();
        write(&mut self.bytes);
        start..self.end()
    }

    pub fn extend(&mut self, bytes: &[u8]) -> Range<usize> {
        self.append(|out| out.extend_from_slice(bytes))
    }

    pub fn discard(&mut self, len: usize) {
        self.start += len;
    }

    /// Discards what lies before `position`, or everything.
    pub fn keep_from(&mut self, position: Option<usize>) {
        self.start = position.unwrap_or(self.end());
    }

    /// Frees a large allocation that now holds little.
    pub fn give_back(&mut self) {
        if is_large(self.bytes.capacity()) && self.len() <= self.bytes.capacity() / 4 {
            self.bytes = self.contents().to_vec();
            self.base = self.start;
        }
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn start(&self) -> usize {
        self.start
    }

    pub fn end(&self) -> usize {
        self.base + self.bytes.len()
    }
}
