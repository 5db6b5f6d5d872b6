//! Which seats share a group.
//!
//! Seats are dealt into *pods* of k+m, and groups are rotated within a pod. More than m failures
//! then lose items only if they fall in one pod, and a node has few others to watch.

use std::collections::{BTreeMap, BTreeSet};

use super::{Seat, SpecError};
use crate::code::Code;

/// For each column of a group, a position among the seats. Every lane has the same sets.
pub type Set = Vec<usize>;

/// One set per seat of `members`. If the zones allow, each seat gets each column once.
pub fn rotate(code: Code, seats: &[Seat], members: &[usize]) -> Result<Vec<Set>, SpecError> {
    if members.len() < code.columns() {
        return Err(SpecError::TooFewNodes { code, nodes: members.len() });
    }
    let members = interleave_zones(seats, members);
    let (count, mut rest) = (members.len() / code.columns(), &members[..]);
    let pods = (1..=count).rev().map(|left| {
        let pod = rest.split_off(..if left == 1 { rest.len() } else { code.columns() });
        rotate_in_ring(code, seats, pod.unwrap_or_default())
    });
    let sets = pods.collect::<Result<Vec<_>, _>>().map(|pods| pods.concat());
    // Zones of very different sizes leave the last pods with too few of them.
    sets.or_else(|_| rotate_in_ring(code, seats, &members))
}

fn rotate_in_ring(code: Code, seats: &[Seat], ring: &[usize]) -> Result<Vec<Set>, SpecError> {
    let set_from = |first: usize| {
        let mut set = Vec::new();
        for &seat in ring[first..].iter().chain(&ring[..first]) {
            if is_spread(code, seats, set.iter().copied().chain([seat])) {
                set.push(seat);
            }
            if set.len() == code.columns() {
                return Ok(set);
            }
        }
        Err(SpecError::TooFewZones { code, room: set.len() })
    };
    (0..ring.len()).map(set_from).collect()
}

/// Orders seats so that neighbours are in different zones wherever possible.
fn interleave_zones(seats: &[Seat], members: &[usize]) -> Vec<usize> {
    let mut seen = BTreeMap::new();
    let mut ranked = Vec::new();
    for &seat in members {
        let zone = &seats[seat].zone;
        let before: &mut usize = seen.entry(zone).or_default();
        ranked.push(((*before, zone), seat));
        *before += usize::from(zone.is_some());
    }
    ranked.sort_by_key(|&(rank, _)| rank);
    ranked.into_iter().map(|(_, seat)| seat).collect()
}

/// Whether no zone has more of these seats than the code can lose.
pub fn is_spread(code: Code, seats: &[Seat], set: impl Iterator<Item = usize> + Clone) -> bool {
    let zones = set.filter_map(|seat| seats[seat].zone.as_ref());
    let most = code.parity_columns().max(1);
    zones.clone().all(|zone| zones.clone().filter(|&other| other == zone).count() <= most)
}

/// Whether `set` gives each column a seat of its own.
pub fn is_set(code: Code, seats: &[Seat], set: &[usize]) -> bool {
    let ids = set.iter().filter_map(|&seat| seats.get(seat)).map(Seat::id);
    set.len() == code.columns() && ids.collect::<BTreeSet<_>>().len() == set.len()
}

/// The most shards on any seat, and the most index copies per hundred shards.
pub fn heaviest_load(code: Code, seats: usize, groups: &[Set]) -> (u64, u32) {
    let k = code.data_columns();
    let mut loads = vec![(0u64, 0u64); seats];
    for (column, &seat) in groups.iter().flat_map(|set| set.iter().enumerate()) {
        loads[seat].0 += 1;
        loads[seat].1 += if column < k { 1 } else { k as u64 };
    }
    loads.iter().filter(|load| load.0 > 0).fold((1, 100), |most, &(shards, indexes)| {
        (most.0.max(shards), most.1.max((indexes * 100).div_ceil(shards) as u32))
    })
}
