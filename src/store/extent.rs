//! How a value lies in the arena.
//!
//! ```text
//! | value | zeros | key hash (4) |      a whole number of 16-byte granules
//! ```
//!
//! The hash leads to the item's index entry, which says where the extent starts. So the arena can
//! be walked downwards, item by item, without a map from addresses to keys.

use std::ops::Range;

pub const GRANULE_BYTES: usize = 16;
const TRAILER_BYTES: usize = 4;
/// Values up to this long live in the index entry.
pub const MAX_INLINE_BYTES: usize = 32;

/// A run of granules.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    pub start: u32,
    pub end: u32,
}

impl Extent {
    pub fn at(start: u32, len: u32) -> Self {
        Extent { start, end: start + len }
    }

    pub fn len(self) -> u32 {
        self.end - self.start
    }

    pub fn bytes(self) -> Range<usize> {
        offset(self.start)..offset(self.end)
    }
}

/// The arena offset of a granule.
pub fn offset(granule: u32) -> usize {
    granule as usize * GRANULE_BYTES
}

/// The granules that a value takes: none if it is inline.
pub fn granules_for(value_len: usize) -> u32 {
    if value_len <= MAX_INLINE_BYTES {
        return 0;
    }
    (value_len + TRAILER_BYTES).div_ceil(GRANULE_BYTES) as u32
}

/// Lays out `value` in the bytes of its extent.
pub fn fill(bytes: &mut [u8], value: &[u8], hash: u32) {
    // Padding and trailer take 4 to 19 bytes, so they lie within the last two granules.
    let tail = bytes.last_chunk_mut::<{ 2 * GRANULE_BYTES }>().expect("a value too long to inline");
    tail.fill(0);
    tail[2 * GRANULE_BYTES - TRAILER_BYTES..].copy_from_slice(&hash.to_le_bytes());
    bytes[..value.len()].copy_from_slice(value);
}

/// The key hash of the item that ends at granule `end`.
pub fn trailer(arena: &[u8], end: u32) -> u32 {
    u32::from_le_bytes(*arena[..offset(end)].last_chunk().expect("an extent is never empty"))
}

/// CRC32C.
pub fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}
