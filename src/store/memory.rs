//! The bytes behind an arena.

/// A zero-initialised region of fixed length: huge pages in the server, a `Vec` in tests.
pub trait Memory {
    /// The whole region.
    fn bytes(&self) -> &[u8];
    /// The whole region.
    fn bytes_mut(&mut self) -> &mut [u8];
    /// Gives back the pages from `offset` on. Those bytes are zero, and still read as zero after.
    fn release_from(&mut self, offset: usize);
    /// Gives up the region, and returns whatever part of that is slow and can be done elsewhere.
    fn surrender(self: Box<Self>) -> Box<dyn Send> {
        Box::new(())
    }
}

#[cfg(test)]
impl Memory for Vec<u8> {
    fn bytes(&self) -> &[u8] {
        self
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        self
    }

    fn release_from(&mut self, offset: usize) {
        assert!(self[offset..].iter().all(|&byte| byte == 0), "released bytes that were in use");
    }
}
