//! Where each slot is served. It is only a hint, since any node takes any key.

use serde::{Deserialize, Serialize};

use crate::slots::SlotMap;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chart {
    /// The nodes' addresses for clients.
    pub nodes: Vec<String>,
    pub areas: SlotMap<Area>,
}

/// Slots that are in one column.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Area {
    /// Tells neighbouring areas apart.
    pub number: u16,
    /// A place in [`Chart::nodes`].
    pub owner: Option<u16>,
    /// The owner runs it on this worker, modulo its workers.
    pub lane: u16,
}

impl Chart {
    /// Tells encoded charts apart.
    pub fn digest(encoded: &[u8]) -> u64 {
        xxhash_rust::xxh3::xxh3_64(encoded)
    }

    /// Whether the areas name only its nodes.
    pub fn is_sound(&self) -> bool {
        let is_known = |owner: u16| usize::from(owner) < self.nodes.len();
        self.areas.runs().all(|(_, area)| area.owner.is_none_or(is_known))
    }
}
