//! Key → slot → data column.

use serde::{Deserialize, Serialize};

use super::Spec;

/// How many slots the key space is cut into.
pub const SLOTS: usize = 16_384;

/// A group's number, from 0.
pub type GroupId = u16;

/// One data column of one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ColumnId {
    pub group: GroupId,
    pub column: u8,
}

/// A key's slot: the top 14 bits of its unseeded XXH3-64. Clients rely on this never changing.
pub fn slot_of(key: &[u8]) -> usize {
    (xxhash_rust::xxh3::xxh3_64(key) >> (u64::BITS - SLOTS.ilog2())) as usize
}

impl Spec {
    /// How many data columns the cluster has.
    pub fn column_count(&self) -> usize {
        usize::from(self.groups) * self.code.data_columns()
    }

    /// Every data column, group by group.
    pub fn columns(&self) -> impl Iterator<Item = ColumnId> + use<> {
        let k = self.code.data_columns() as u8;
        (0..self.groups).flat_map(move |group| (0..k).map(move |column| ColumnId { group, column }))
    }

    /// The column of each slot. Columns take equal ranges of slots, in order.
    pub fn slot_map(&self) -> Vec<ColumnId> {
        let columns: Vec<_> = self.columns().collect();
        (0..SLOTS).map(|slot| columns[slot * columns.len() / SLOTS]).collect()
    }

    /// The lane that a group lives in.
    pub fn lane_of(&self, group: GroupId) -> u16 {
        group % self.lanes
    }
}
