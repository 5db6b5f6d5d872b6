//! From a connection's command to the lane of its key, on this worker or another.

use super::clients::Gather;
use super::connection::Cache;
use super::cores::{Cores, Note};
use super::lane::Lane;
use super::{Counters, Origin};
use crate::cluster::{ColumnId, Spec, slot_of};
use crate::protocol::{DISCOVERY_KEY, Topic};
use crate::store::{Action, Command, Outcome};

/// Where the keys of the cluster go.
pub struct Map {
    slots: Vec<ColumnId>,
    columns: Vec<ColumnId>,
    /// By group: the worker that runs its lane, and the lane's position there.
    places: Vec<(u16, u16)>,
}

impl Map {
    pub fn new(spec: &Spec, cores: u16) -> Map {
        let place = |group| (spec.lane_of(group) % cores, spec.lane_of(group) / cores);
        let places = (0..spec.groups).map(place).collect();
        Map { slots: spec.slot_map(), columns: spec.columns().collect(), places }
    }

    fn column_of(&self, key: &[u8]) -> ColumnId {
        // A lone column spares the hash.
        if let [only] = self.columns[..] { only } else { self.slots[slot_of(key)] }
    }

    /// The worker that has `id`'s lane, and the lane's position among that worker's.
    pub fn place_of(&self, id: ColumnId) -> (u16, usize) {
        let (core, position) = self.places[usize::from(id.group)];
        (core, position.into())
    }
}

/// The cache, as one connection sees it.
pub struct Router<'a> {
    pub client: u32,
    pub gather: &'a mut Option<Gather>,
    pub map: &'a Map,
    pub directory: &'a [u8],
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
        let id = match command.action {
            Action::Flush { .. } => {
                *self.gather = Some(Gather::flush(self.map.columns.len()));
                for &id in &self.map.columns {
                    self.cores.send(self.map.place_of(id).0, &Note::Request(origin, id, *command));
                }
                return None;
            }
            Action::List(position) => {
                let Some(&id) = self.map.columns.get(usize::from(position.column)) else {
                    return Some(Outcome::Miss);
                };
                // Through the queue even for this worker, so that others get a turn between batches.
                self.cores.send(self.map.place_of(id).0, &Note::Request(origin, id, *command));
                return None;
            }
            Action::Get { .. } if command.key == DISCOVERY_KEY => {
                return Some(Outcome::Hit { flags: 0, deadline: 0, cas: 0, value: self.directory });
            }
            _ => self.map.column_of(command.key),
        };
        let (core, position) = self.map.place_of(id);
        if core == self.cores.me {
            return self.lanes[position].submit(id, origin, command);
        }
        self.cores.send(core, &Note::Request(origin, id, *command));
        None
    }

    fn request_stats(&mut self, ticket: u32, topic: Topic) {
        *self.gather = Some(Gather::stats(self.cores.count().into()));
        for core in 0..self.cores.count() {
            self.cores.send(core, &Note::StatsWanted(self.origin(ticket), topic));
        }
    }

    fn counters(&mut self) -> &mut Counters {
        self.counters
    }
}
