//! From a connection's command to the lane of its key, on this worker or another.

use std::collections::BTreeMap;

use super::clients::Gather;
use super::connection::{Cache, Front};
use super::cores::{Cores, Note};
use super::lane::Lane;
use super::{Counters, Origin};
use crate::cluster::{Assignment, Generation, Layout, Spec};
use crate::protocol::{DISCOVERY_KEY, Topic};
use crate::slots::slot_of;
use crate::store::{Action, Command, Lookahead, Outcome};

/// Which worker has the lane of each slot. That never changes.
pub struct Map {
    /// Of the layout that it was made from.
    pub version: Generation,
    /// The worker, and the lane's position among that worker's.
    lanes: Vec<(u16, u16)>,
    /// A slot of each lane, and one of each column that has any.
    lane_slots: Vec<u16>,
    column_slots: Vec<u16>,
    /// A lone column that can never be resized spares the hash.
    is_trivial: bool,
}

impl Map {
    pub fn new(spec: &Spec, layout: &Layout, cores: u16) -> Map {
        let (mut lanes, mut of_lanes, mut of_columns) =
            (Vec::new(), BTreeMap::new(), BTreeMap::new());
        for Assignment { slots, place } in layout.map.assignments() {
            let lane = spec.lane_of(place.id.group);
            lanes.resize(slots.end().into(), (lane % cores, lane / cores));
            of_lanes.insert(lane, slots.start());
            of_columns.insert(place.id, slots.start());
        }
        Map {
            version: layout.version,
            lanes,
            is_trivial: of_columns.len() == 1 && !spec.is_protected(),
            lane_slots: of_lanes.into_values().collect(),
            column_slots: of_columns.into_values().collect(),
        }
    }

    fn slot_of(&self, key: &[u8]) -> u16 {
        if self.is_trivial { 0 } else { slot_of(key) }
    }

    /// The worker that has the slot's lane, and the lane's position among that worker's.
    pub fn lane_of(&self, slot: u16) -> (u16, usize) {
        let (core, position) = self.lanes[usize::from(slot)];
        (core, position.into())
    }
}

/// The cache, as one connection sees it.
pub struct Router<'a> {
    pub client: u32,
    pub gather: &'a mut Option<Gather>,
    pub map: &'a Map,
    pub directory: &'a [u8],
    pub front: &'a Front,
    pub lanes: &'a mut [Lane],
    pub cores: &'a mut Cores,
    pub counters: &'a mut Counters,
}

impl Router<'_> {
    fn origin(&self, ticket: u32) -> Origin {
        Origin { core: self.cores.me, client: self.client, ticket }
    }
}

impl Cache for Router<'_> {
    fn execute(&mut self, ticket: u32, command: &Command<'_>) -> Option<Outcome<'_>> {
        let origin = self.origin(ticket);
        let slot = match command.action {
            Action::Flush { .. } => {
                *self.gather = Some(Gather::flush(self.map.lane_slots.len()));
                for &slot in &self.map.lane_slots {
                    self.cores
                        .send(self.map.lane_of(slot).0, &Note::Request(origin, slot, *command));
                }
                return None;
            }
            Action::List(position) => {
                let Some(&slot) = self.map.column_slots.get(usize::from(position.column)) else {
                    return Some(Outcome::Miss);
                };
                // Through the queue even for this worker, so that others get a turn between batches.
                self.cores.send(self.map.lane_of(slot).0, &Note::Request(origin, slot, *command));
                return None;
            }
            Action::Get { .. } if command.key == DISCOVERY_KEY => {
                return Some(Outcome::Hit { flags: 0, deadline: 0, cas: 0, value: self.directory });
            }
            Action::Call(call) if let Some(slot) = call.slot() => slot,
            _ => self.map.slot_of(command.key),
        };
        let (core, position) = self.map.lane_of(slot);
        if core == self.cores.me {
            return self.lanes[position].submit(slot, origin, command);
        }
        self.cores.send(core, &Note::Request(origin, slot, *command));
        None
    }

    fn expect<'k>(&self, keys: impl Iterator<Item = &'k [u8]>) {
        let mut lookahead = Lookahead::default();
        for key in keys {
            let slot = self.map.slot_of(key);
            let (core, position) = self.map.lane_of(slot);
            if core == self.cores.me {
                self.lanes[position].look_ahead(slot, key, &mut lookahead);
            }
        }
        lookahead.finish();
    }

    fn request_stats(&mut self, ticket: u32, topic: Topic) {
        *self.gather = Some(Gather::stats(self.cores.count().into()));
        for core in 0..self.cores.count() {
            self.cores.send(core, &Note::StatsWanted(self.origin(ticket), topic));
        }
    }

    fn front(&self) -> &Front {
        self.front
    }

    fn counters(&mut self) -> &mut Counters {
        self.counters
    }
}
