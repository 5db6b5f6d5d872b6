//! Which granules of the arena are in use.

use super::extent::Extent;

/// One bit per granule. Every search takes a limit, which bounds its work.
pub struct Bitmap {
    words: Vec<u64>,
    used: u32,
}

impl Bitmap {
    /// The words come zeroed from the allocator, so they take no memory until they are used.
    pub fn new(granules: u32) -> Self {
        Bitmap { words: vec![0; granules as usize / 64 + 1], used: 0 }
    }

    pub fn bytes(&self) -> u64 {
        size_of_val(&self.words[..]) as u64
    }

    /// The number of granules in use.
    pub fn used(&self) -> u32 {
        self.used
    }

    pub fn is_used(&self, granule: u32) -> bool {
        self.words[granule as usize / 64] >> (granule % 64) & 1 == 1
    }

    pub fn is_free(&self, extent: Extent) -> bool {
        self.next_used(extent.start, extent.end) == extent.end
    }

    /// Marks a free extent as used.
    pub fn claim(&mut self, extent: Extent) {
        self.flip(extent);
        self.used += extent.len();
    }

    /// Marks a used extent as free.
    pub fn release(&mut self, extent: Extent) {
        self.flip(extent);
        self.used -= extent.len();
    }

    /// The first used granule in `from..limit`, or else `limit`.
    pub fn next_used(&self, from: u32, limit: u32) -> u32 {
        self.next(from, limit, 0)
    }

    /// The first free granule in `from..limit`, or else `limit`.
    pub fn next_free(&self, from: u32, limit: u32) -> u32 {
        self.next(from, limit, u64::MAX)
    }

    /// Where the free run that ends at `end` starts, looking no lower than `floor`.
    pub fn free_down_to(&self, end: u32, floor: u32) -> u32 {
        let mut at = end;
        while at > floor {
            let last = at - 1;
            let below = self.words[last as usize / 64] << (63 - last % 64);
            if below != 0 {
                return floor.max(at - below.leading_zeros());
            }
            at = last & !63;
        }
        floor
    }

    fn next(&self, from: u32, limit: u32, invert: u64) -> u32 {
        let mut at = from;
        while at < limit {
            let above = (self.words[at as usize / 64] ^ invert) >> (at % 64);
            if above != 0 {
                return limit.min(at + above.trailing_zeros());
            }
            at = (at | 63) + 1;
        }
        limit
    }

    fn flip(&mut self, extent: Extent) {
        let mut at = extent.start;
        while at < extent.end {
            let count = (64 - at % 64).min(extent.end - at);
            self.words[at as usize / 64] ^= u64::MAX >> (64 - count) << (at % 64);
            at += count;
        }
    }
}
