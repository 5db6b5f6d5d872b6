//! A cache that runs each command at once but may hold back its answer.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::node::connection::{Cache, Connection};
use crate::node::stats::{Counters, Stats};
use crate::store::{Action, Command, Mode, Outcome};

pub struct Mock {
    pub counters: Counters,
    /// Commands run so far.
    pub executed: usize,
    /// The answer to every command, in place of running it.
    pub fault: Option<Outcome<'static>>,
    pub defer_percent: u8,
    items: BTreeMap<Vec<u8>, Item>,
    last_cas: u64,
    /// The value of the latest hit.
    found: Vec<u8>,
    held: Vec<(u32, Held)>,
    rng: Rng,
}

#[derive(Clone)]
struct Item {
    flags: u32,
    cas: u64,
    value: Vec<u8>,
}

enum Held {
    Answer(Outcome<'static>, Vec<u8>),
    Stats,
}

impl Cache for Mock {
    fn execute(&mut self, ticket: u32, command: &Command<'_>) -> Option<Outcome<'_>> {
        assert!(self.held.iter().all(|(held, _)| *held != ticket), "ticket {ticket} is in use");
        assert_eq!(command.key.is_empty(), matches!(command.action, Action::Flush { .. }));
        assert!(command.key.len() <= 250);
        self.executed += 1;
        let outcome = self.fault.unwrap_or_else(|| self.run(command));
        if self.rng.u8(..100) < self.defer_percent {
            self.held.push((ticket, Held::Answer(outcome, std::mem::take(&mut self.found))));
            return None;
        }
        Some(with_value(outcome, &self.found))
    }

    fn request_stats(&mut self, ticket: u32) {
        self.held.push((ticket, Held::Stats));
    }

    fn counters(&mut self) -> &mut Counters {
        &mut self.counters
    }
}

impl Mock {
    pub fn new(defer_percent: u8, seed: u64) -> Self {
        Self {
            counters: Counters::default(),
            executed: 0,
            fault: None,
            defer_percent,
            items: BTreeMap::new(),
            last_cas: 0,
            found: Vec::new(),
            held: Vec::new(),
            rng: Rng::with_seed(seed),
        }
    }

    /// Answers held back.
    pub fn held(&self) -> usize {
        self.held.len()
    }

    pub fn answer(&mut self, index: usize, connection: &mut Connection) {
        match self.held.remove(index) {
            (ticket, Held::Answer(outcome, value)) => {
                connection.complete(ticket, with_value(outcome, &value), &mut self.counters);
            }
            (ticket, Held::Stats) => {
                let stats = Stats { counters: self.counters, ..Stats::default() };
                connection.complete_stats(ticket, &stats);
            }
        }
    }

    /// Time stands still here: only a negative `exptime` expires anything.
    fn run(&mut self, &Command { key, action }: &Command<'_>) -> Outcome<'static> {
        match (action, self.items.get(key).cloned()) {
            (Action::Flush { exptime }, _) => {
                self.items.retain(|_, _| exptime > 0);
                Outcome::Done
            }
            (Action::Store { cas: Some(_), .. }, None) => Outcome::Miss,
            (Action::Store { cas: Some(cas), .. }, Some(old)) if cas != old.cas => Outcome::Exists,
            (Action::Store { mode, flags, exptime, value, .. }, old) => {
                let (flags, exptime, value) = match (mode, old) {
                    (Mode::Set, _) | (Mode::Add, None) | (Mode::Replace, Some(_)) => {
                        (flags, exptime, value.to_vec())
                    }
                    (Mode::Append, Some(old)) => (old.flags, 0, [&old.value, value].concat()),
                    (Mode::Prepend, Some(old)) => (old.flags, 0, [value, &old.value].concat()),
                    _ => return Outcome::NotStored,
                };
                let cas = self.put(key, flags, value);
                self.expire(key, exptime);
                Outcome::Stored { cas }
            }
            (_, None) => Outcome::Miss,
            (Action::Get { max_len, .. }, Some(item)) if item.value.len() > max_len as usize => {
                Outcome::Oversize { len: item.value.len() as u32 }
            }
            (Action::Get { touch, .. }, Some(Item { flags, cas, value })) => {
                self.expire(key, touch.unwrap_or(0));
                self.found = value;
                Outcome::Hit { flags, deadline: 0, cas, value: b"" }
            }
            (Action::Delete, _) => self.expire(key, -1),
            (Action::Touch { exptime }, _) => self.expire(key, exptime),
            (Action::Increment { by }, Some(old)) => self.count(key, old, |n| n.wrapping_add(by)),
            (Action::Decrement { by }, Some(old)) => self.count(key, old, |n| n.saturating_sub(by)),
        }
    }

    fn put(&mut self, key: &[u8], flags: u32, value: Vec<u8>) -> u64 {
        self.last_cas += 1;
        self.items.insert(key.to_vec(), Item { flags, cas: self.last_cas, value });
        self.last_cas
    }

    fn expire(&mut self, key: &[u8], exptime: i64) -> Outcome<'static> {
        if exptime < 0 {
            self.items.remove(key);
        }
        Outcome::Done
    }

    fn count(&mut self, key: &[u8], old: Item, step: impl Fn(u64) -> u64) -> Outcome<'static> {
        let Ok(value) = String::from_utf8_lossy(&old.value).trim().parse().map(step) else {
            return Outcome::NotNumeric;
        };
        let padded = format!("{value:<0$}", old.value.len());
        Outcome::Counter { value, cas: self.put(key, old.flags, padded.into_bytes()) }
    }
}

fn with_value<'a>(outcome: Outcome<'static>, value: &'a [u8]) -> Outcome<'a> {
    match outcome {
        Outcome::Hit { flags, deadline, cas, .. } => Outcome::Hit { flags, deadline, cas, value },
        other => other,
    }
}
