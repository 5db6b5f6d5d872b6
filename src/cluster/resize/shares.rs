//! The fewest slot moves that give every column of a lane an equal share of its slots.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::cluster::{Assignment, ColumnId, GroupId, Map, Place, Spec};
use crate::slots::Slots;

/// Moves slots onto the columns of `groups`, and off all others.
pub fn plan(spec: &Spec, map: &Map, groups: impl Iterator<Item = GroupId>) -> Vec<Assignment> {
    let mut lanes: Vec<_> = (0..spec.lanes).map(|_| Lane::default()).collect();
    let at = |id: ColumnId| usize::from(spec.lane_of(id.group));
    for id in groups.flat_map(|group| spec.columns_of(group)) {
        lanes[at(id)].columns.push(id);
    }
    for assignment in map.assignments() {
        let id = assignment.place.id;
        lanes[at(id)].held.entry(id).or_default().push(assignment);
    }
    lanes.into_iter().flat_map(Lane::balance).collect()
}

#[derive(Default)]
struct Lane {
    /// The columns that there will be.
    columns: Vec<ColumnId>,
    held: BTreeMap<ColumnId, Vec<Assignment>>,
}

impl Lane {
    fn count(&self, id: ColumnId) -> u16 {
        self.held.get(&id).into_iter().flatten().map(|it| it.slots.count()).sum()
    }

    /// The slots left over go to columns that have them already, and then to the same column of
    /// every group, which puts them on different nodes.
    fn shares(&self) -> BTreeMap<ColumnId, u16> {
        let total: u16 = self.held.keys().map(|&id| self.count(id)).sum();
        let (share, over) = (total / self.columns.len() as u16, total % self.columns.len() as u16);
        let mut columns = self.columns.clone();
        columns.sort_by_cached_key(|&id| (self.count(id) <= share, id.column, id.group));
        (0..).zip(columns).map(|(rank, id)| (id, share + u16::from(rank < over))).collect()
    }

    fn balance(self) -> Vec<Assignment> {
        let shares = self.shares();
        let mut surplus = Vec::new();
        for (&id, held) in &self.held {
            let mut excess = self.count(id).saturating_sub(shares.get(&id).copied().unwrap_or(0));
            // What came last goes first, which keeps the map short.
            let mut held = held.clone();
            held.sort_by_key(|it| Reverse((it.place.generation, it.slots.start())));
            for Assignment { slots, .. } in held {
                let count = excess.min(slots.count());
                surplus.extend((count > 0).then(|| Slots::new(slots.end() - count, slots.end())));
                excess -= count;
            }
        }
        let mut moves = Vec::new();
        for (&id, share) in &shares {
            let mut wanted = share.saturating_sub(self.count(id));
            while wanted > 0 {
                let offered = surplus.pop().expect("the shares add up to the slots");
                let start = offered.end() - wanted.min(offered.count());
                surplus.extend(Slots::try_from((offered.start(), start)));
                let slots = Slots::new(start, offered.end());
                moves.push(Assignment { slots, place: Place { id, generation: 0 } });
                wanted -= slots.count();
            }
        }
        moves
    }
}
