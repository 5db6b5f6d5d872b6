//! Which node each shard belongs on.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{GroupId, NodeId, SpecError};
use crate::code::Code;

/// A place in the layout, and the node that has it. A spare takes over a whole seat, so the
/// layout stays as balanced as it began.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    pub name: String,
    /// The node's failure domain. `None`: one of its own.
    pub zone: Option<String>,
}

impl Seat {
    pub fn id(&self) -> NodeId {
        NodeId::of(&self.name)
    }
}

/// Where shards are when the cluster is whole. Views say where they are now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub seats: Vec<Seat>,
    /// For each group and column, a position in `seats`.
    pub groups: Vec<Vec<usize>>,
}

impl Layout {
    /// Rotates the groups of each lane over the seats.
    pub(super) fn place(
        code: Code,
        seats: Vec<Seat>,
        groups: u16,
        lanes: u16,
    ) -> Result<Layout, SpecError> {
        if seats.len() < code.columns() {
            return Err(SpecError::TooFewNodes { code, nodes: seats.len() });
        }
        let mut ids = BTreeSet::new();
        if let Some(seat) = seats.iter().find(|seat| !ids.insert(seat.id())) {
            return Err(SpecError::DuplicateNode(seat.name.clone()));
        }
        let mut layout = Layout { seats: interleave_zones(seats), groups: Vec::new() };
        for group in 0..groups {
            let first = usize::from(group / lanes);
            let mut chosen = Vec::new();
            for seat in (first..).take(layout.seats.len()).map(|at| at % layout.seats.len()) {
                chosen.push(seat);
                if chosen.len() > code.columns() || !layout.is_spread(code, &chosen) {
                    chosen.pop();
                }
            }
            if chosen.len() < code.columns() {
                return Err(SpecError::TooFewZones { code, room: chosen.len() });
            }
            layout.groups.push(chosen);
        }
        Ok(layout)
    }

    /// Whether losing any one zone would leave every group with k shards.
    pub(super) fn respects_zones(&self, code: Code) -> bool {
        self.groups.iter().all(|seats| self.is_spread(code, seats))
    }

    fn is_spread(&self, code: Code, seats: &[usize]) -> bool {
        let zones = || seats.iter().filter_map(|&seat| self.seats[seat].zone.as_ref());
        let most = code.parity_columns().max(1);
        zones().all(|zone| zones().filter(|&other| other == zone).count() <= most)
    }

    /// The most shards on any seat, and the most index copies per hundred shards.
    pub(super) fn heaviest_load(&self, code: Code) -> (u64, u32) {
        let k = code.data_columns();
        let mut loads = vec![(0u64, 0u64); self.seats.len()];
        for (column, &seat) in self.groups.iter().flat_map(|seats| seats.iter().enumerate()) {
            loads[seat].0 += 1;
            loads[seat].1 += if column < k { 1 } else { k as u64 };
        }
        loads.iter().filter(|load| load.0 > 0).fold((1, 100), |most, &(shards, indexes)| {
            (most.0.max(shards), most.1.max((indexes * 100).div_ceil(shards) as u32))
        })
    }

    /// The node that each column of `group` belongs on.
    pub fn homes(&self, group: GroupId) -> Vec<NodeId> {
        let seats = self.groups.get(usize::from(group)).into_iter().flatten();
        seats.filter_map(|&seat| self.seats.get(seat)).map(Seat::id).collect()
    }

    /// Whether `node` has a seat.
    pub fn is_seated(&self, node: NodeId) -> bool {
        self.seats.iter().any(|seat| seat.id() == node)
    }

    /// Whether this can be the layout of such a cluster. Call it on one read from outside.
    pub fn fits(&self, code: Code, groups: u16) -> bool {
        let distinct = |seats: &[usize]| {
            let ids = seats.iter().filter_map(|&seat| self.seats.get(seat)).map(Seat::id);
            seats.len() == code.columns() && ids.collect::<BTreeSet<_>>().len() == seats.len()
        };
        self.groups.len() == usize::from(groups) && self.groups.iter().all(|seats| distinct(seats))
    }
}

/// Orders seats so that neighbours are in different zones wherever possible.
fn interleave_zones(seats: Vec<Seat>) -> Vec<Seat> {
    let rank = |at: usize| {
        let zone = &seats[at].zone;
        let before = seats[..at].iter().filter(|seat| zone.is_some() && seat.zone == *zone);
        (before.count(), zone.clone())
    };
    let mut order: Vec<usize> = (0..seats.len()).collect();
    order.sort_by_cached_key(|&at| rank(at));
    order.into_iter().map(|at| seats[at].clone()).collect()
}
