//! The bounds of a column.

use serde::{Deserialize, Serialize};

use super::extent::GRANULE_BYTES;

/// The longest key.
pub const MAX_KEY_BYTES: usize = crate::native::MAX_KEY_BYTES;
/// The longest value that an index entry can describe.
pub const MAX_VALUE_BYTES: usize = (1 << 27) - 1;
/// Granule numbers are 32 bits wide, and sums of two of them must not overflow.
const MAX_QUOTA_BYTES: u64 = (u32::MAX / 2) as u64 * GRANULE_BYTES as u64;

/// A column's settings. Its owner and followers must agree on them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    /// Bounds the arena's top, the weighted index and the owner's bookkeeping together.
    /// A column uses 32 GiB at most.
    pub quota_bytes: u64,
    /// What 100 bytes of index cost: 100, plus this column's share of the followers' copies.
    pub index_weight_percent: u32,
    /// The item size limit.
    pub max_value_bytes: u32,
    /// Whether live items may be dropped to make room.
    pub evict: bool,
    /// Keeps clients from choosing keys that collide.
    pub hash_seed: u64,
}

impl Limits {
    pub(super) fn usable_bytes(&self) -> u64 {
        self.quota_bytes.min(MAX_QUOTA_BYTES)
    }

    pub(super) fn granules(&self) -> u32 {
        (self.usable_bytes() / GRANULE_BYTES as u64) as u32
    }

    pub(super) fn allows_value(&self, len: usize) -> bool {
        len <= MAX_VALUE_BYTES.min(self.max_value_bytes as usize)
    }
}
