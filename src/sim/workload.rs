//! Random clients: a few connections, each with a short pipeline on keys that they share.

use super::dialect::Dialect;
use super::history::{Answer, Item, Request, Verb};
use super::world::World;

const CONNECTIONS: usize = 5;

pub struct Workload {
    keys: usize,
    /// Large values fill a cache soon.
    has_large_values: bool,
    /// A cache that is flushed now and then is seldom full.
    pub flushes: bool,
    /// The connections in use. One that closes is replaced.
    clients: Vec<Option<usize>>,
    versions: u32,
}

/// A value that no other write has.
pub fn item(version: u32, len: usize) -> Item {
    let mut value = vec![0; len];
    fastrand::Rng::with_seed(version.into()).fill(&mut value);
    Item { flags: version, value: value.into() }
}

impl Workload {
    pub fn new(keys: usize, has_large_values: bool) -> Workload {
        Workload {
            keys,
            has_large_values,
            flushes: true,
            clients: vec![None; CONNECTIONS],
            versions: 0,
        }
    }

    /// Gives each idle connection a new batch.
    pub fn feed(&mut self, world: &mut World) {
        for at in 0..self.clients.len() {
            self.clients[at].take_if(|client| world.clients[*client].is_closed);
            let machine = world.rng.usize(..world.machines.len());
            match self.clients[at] {
                None if world.machines[machine].as_ref().is_some_and(|p| p.takes_clients()) => {
                    let client = world.connect(machine);
                    world.clients[client].dialect = world.rng.choice(Dialect::ALL).unwrap();
                    self.clients[at] = Some(client);
                }
                Some(client) if world.clients[client].is_idle() => {
                    let mut key = world.rng.usize(..self.keys);
                    for _ in 0..world.rng.usize(1..=4) {
                        let verb = world.clients[client].dialect.nearest(self.verb(key, world));
                        world.send(client, Request { key, verb });
                        if world.rng.bool() {
                            key = world.rng.usize(..self.keys);
                        }
                    }
                }
                _ => {}
            }
        }
    }

    /// One client leaves its connection, answered or not, for another node.
    pub fn move_a_client(&mut self, world: &mut World) {
        self.clients[world.rng.usize(..CONNECTIONS)] = None;
    }

    pub fn request(&mut self, world: &mut World) -> Request {
        let key = world.rng.usize(..self.keys);
        Request { key, verb: self.verb(key, world) }
    }

    fn verb(&mut self, key: usize, world: &mut World) -> Verb {
        // Each write of unknown outcome doubles the checker's search.
        if world.history.doubts(key) >= 5 {
            return Verb::Get;
        }
        self.versions += 1;
        let (exptime, limit) = (exptime(world), world.spec().limits.max_value_bytes as usize);
        let (rng, is_counter) = (&mut world.rng, key.is_multiple_of(4));
        let most_len = [40, 600, 3000, 7000, 7000, 7000]
            [rng.usize(..if self.has_large_values { 6 } else { 4 })];
        let new = if is_counter {
            Item {
                flags: self.versions,
                value: format!("{}000000", 1_000_000 + self.versions).as_bytes().into(),
            }
        } else {
            item(self.versions, rng.usize(..most_len))
        };
        match rng.u32(..1000) {
            0 | 1 if !self.flushes => Verb::Get,
            0 => Verb::Flush,
            1 => Verb::DelayedFlush(rng.i64(2..=4)),
            2..30 => Verb::GetAndTouch(exptime),
            30..40 => Verb::Touch(-1),
            40..50 => Verb::Touch(exptime),
            50..90 => Verb::Delete,
            90..150 => Verb::Add(new),
            150..250 => {
                let recent = world.history.operations.iter().rev().take(200);
                let seen =
                    recent.filter(|op| op.request.key == key).find_map(|op| match &op.answer {
                        Some(Answer::Hit(item, token)) => Some((item.clone(), *token)),
                        _ => None,
                    });
                seen.map_or(Verb::Get, |(old, token)| Verb::Swap { old, token, new })
            }
            250..550 if is_counter => Verb::Increment,
            250..330 => Verb::Append(self.versions.to_le_bytes().into()),
            // Up to the limit, where an append no longer fits, and one byte over it.
            330..340 => Verb::Set(item(self.versions, rng.usize(limit - 4..=limit + 1))),
            340..550 => Verb::Set(new),
            550..650 => Verb::SetExpiring(new, exptime),
            _ => Verb::Get,
        }
    }
}

/// None, or a few seconds: from now, or as a Unix time by the first machine's clock.
fn exptime(world: &mut World) -> i64 {
    let secs = world.rng.i64(1..=3);
    let at = world.wall_clocks.unix_secs(0, world.now_us) + secs;
    world.rng.choice([0, secs, secs, at]).unwrap()
}
