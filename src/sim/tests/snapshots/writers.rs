//! Clients that set and delete keys, and what each key may hold after a stop or a crash.
//!
//! A key has one write under way at a time, so the writes that were acknowledged have one order.

use crate::sim::client::slot_of_key;
use crate::sim::history::{Answer, Item, Request, Verb};
use crate::sim::objection::require;
use crate::sim::site::Site;
use crate::sim::workload::item;
use crate::sim::world::World;
use crate::slots::Slots;

const KEYS: usize = 40;
const CONNECTIONS: usize = 4;

/// What a key holds.
type State = Option<Item>;

#[derive(Default)]
pub struct Writers {
    keys: Vec<Key>,
    connections: [Connection; CONNECTIONS],
    versions: u32,
    /// Deletes do not move a column's clock.
    pub only_delete: bool,
    /// If set, the keys of other slots are left alone.
    pub only_slots: Option<Slots>,
    pub acknowledged: usize,
}

#[derive(Clone, Default)]
struct Key {
    /// What its last acknowledged write left, or the last restore.
    latest: State,
    /// Writes without an answer. Each may take effect until every node has stopped.
    in_doubt: Vec<State>,
    /// What it has held since the start of the last snapshot that is known to be complete.
    since_saved: Vec<State>,
    /// Likewise, for the snapshot that has been ordered.
    since_ordered: Vec<State>,
    ever: Vec<State>,
    is_busy: bool,
}

#[derive(Default)]
struct Connection {
    client: Option<usize>,
    /// The write's number in the history.
    under_way: Option<(usize, State)>,
}

/// What a restart must bring back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expected {
    Everything,
    /// Nothing that a completed snapshot had superseded.
    AsSaved,
}

impl Key {
    fn possible(&self) -> Vec<State> {
        self.in_doubt.iter().chain([&self.latest]).cloned().collect()
    }
}

impl Writers {
    pub fn new() -> Writers {
        let key = Key { since_saved: vec![None], ever: vec![None], ..Key::default() };
        Writers { keys: vec![key; KEYS], ..Writers::default() }
    }

    /// Takes the answers that have come, and now and then sends a write.
    pub fn feed(&mut self, world: &mut World) {
        self.collect(world);
        let (at, key) = (world.rng.usize(..8 * CONNECTIONS), world.rng.usize(..KEYS));
        let Some(connection) = self.connections.get_mut(at) else { return };
        let Some(client) = connection.client else {
            let machine = world.rng.usize(..world.machines.len());
            if world.machines[machine].as_ref().is_some_and(|process| !process.is_paused) {
                connection.client = Some(world.connect(machine));
            }
            return;
        };
        let is_spared = self.only_slots.is_some_and(|slots| !slots.contains(slot_of_key(key)));
        if is_spared || connection.under_way.is_some() || self.keys[key].is_busy {
            return;
        }
        self.versions += 1;
        let most_len = [20, 3000][world.rng.usize(..2)];
        let is_set = !self.only_delete && world.rng.u8(..4) > 0;
        let state = is_set.then(|| item(self.versions, world.rng.usize(..most_len)));
        let verb = state.clone().map_or(Verb::Delete, Verb::Set);
        connection.under_way = Some((world.send(client, Request { key, verb }), state.clone()));
        let Key { in_doubt, since_saved, since_ordered, ever, is_busy, .. } = &mut self.keys[key];
        *is_busy = true;
        for states in [in_doubt, since_saved, since_ordered, ever] {
            states.push(state.clone());
        }
    }

    fn collect(&mut self, world: &World) {
        for Connection { client, under_way } in &mut self.connections {
            let is_closed = client.take_if(|client| world.clients[*client].is_closed).is_some();
            let has_ended = |at: usize| is_closed || world.history.operations[at].answer.is_some();
            let Some((at, state)) = under_way.take_if(|it| has_ended(it.0)) else { continue };
            let operation = &world.history.operations[at];
            let key = &mut self.keys[operation.request.key];
            key.is_busy = false;
            if matches!(operation.answer, Some(Answer::Done | Answer::Missing)) {
                key.in_doubt.pop();
            }
            if operation.answer == Some(Answer::Done) {
                key.latest = state;
                self.acknowledged += 1;
            }
        }
    }

    pub fn note_order(&mut self) {
        self.keys.iter_mut().for_each(|key| key.since_ordered = key.possible());
    }

    pub fn note_order_done(&mut self) {
        self.keys.iter_mut().for_each(|key| key.since_saved = key.since_ordered.clone());
    }

    /// Call it when no node runs.
    pub fn hang_up(&mut self, world: &World) {
        self.collect(world);
        self.connections = Default::default();
        self.keys.iter_mut().for_each(|key| key.is_busy = false);
    }

    /// Reads every key of a restored cluster. Says how the first differs from what is `expected`.
    pub fn read_back(&mut self, site: &mut Site, expected: Expected) -> Result<(), String> {
        let client = site.world.connect(0);
        let read = |key| site.world.send(client, Request { key, verb: Verb::Get });
        let reads: Vec<_> = (0..KEYS).map(read).collect();
        site.run_until("the reads are answered", |site| site.world.clients[client].is_idle());
        let mut verdict = Ok(());
        for (number, (key, at)) in self.keys.iter_mut().zip(reads).enumerate() {
            let found = match &site.world.history.operations[at].answer {
                Some(Answer::Hit(item, _)) => Some(item.clone()),
                Some(Answer::Missing) => None,
                other => panic!("key {number} is answered with {other:?}"),
            };
            require(key.ever.contains(&found), format!("key {number} holds what no one wrote"));
            if expected == Expected::Everything {
                key.since_saved = key.possible();
            }
            if !key.since_saved.contains(&found) {
                let version = |state: &State| state.as_ref().map(|item| item.flags);
                let allowed: Vec<_> = key.since_saved.iter().map(version).collect();
                let found = version(&found);
                verdict =
                    verdict.and(Err(format!("key {number} holds {found:?}, not {allowed:?}")));
            }
            key.since_saved.push(found.clone());
            (key.latest, key.in_doubt) = (found, Vec::new());
        }
        verdict
    }

    /// Files have gone or come back, so a crash may restore anything until the next snapshot.
    pub fn doubt_files(&mut self) {
        self.keys.iter_mut().for_each(|key| key.since_saved = key.ever.clone());
    }
}
