//! A cache that runs each command at once, on a real store, but may hold back its answer.

use std::ops::Range;

use fastrand::Rng;

use crate::frame;
use crate::node::connection::{Cache, Connection, Front};
use crate::node::stats::Counters;
use crate::node::topics::row;
use crate::protocol::Topic;
use crate::store::{Action, Change, Column, Command, Journal, Keeper, Limits, Outcome, Store};
use crate::time::Time;

const LIMITS: Limits = Limits {
    quota_bytes: 64 << 20,
    index_weight_percent: 100,
    max_value_bytes: 4 << 20,
    evict: false,
    hash_seed: 0,
};

pub struct Mock {
    pub counters: Counters,
    /// Commands run so far.
    pub executed: usize,
    /// The answer to every command, in place of running it.
    pub fault: Option<Outcome<'static>>,
    /// Commands on this key time out.
    pub late_key: Option<&'static [u8]>,
    pub defer_percent: u8,
    column: Column,
    keeper: Keeper,
    arena: Vec<u8>,
    /// Encoded outcomes; `None` for `stats`.
    held: Vec<(u32, Option<Vec<u8>>)>,
    rng: Rng,
    front: Front,
}

struct Unfollowed;

impl Journal for Unfollowed {
    fn is_followed(&self) -> bool {
        false
    }

    fn record(&mut self, _: &Change<'_>) {}

    fn is_readable(&self, _: Range<usize>) -> bool {
        true
    }

    fn is_writable(&self, _: Range<usize>) -> bool {
        true
    }
}

impl Cache for Mock {
    /// The clock stands at 0, so tokens count from 1.
    fn execute(&mut self, ticket: u32, command: &Command<'_>) -> Option<Outcome<'_>> {
        assert!(self.held.iter().all(|(held, _)| *held != ticket), "ticket {ticket} is in use");
        assert_ne!(command.key.is_empty(), command.action.has_key());
        assert!(command.key.len() <= 250);
        self.executed += 1;
        let Self { column, keeper, arena, .. } = self;
        let store = Store { column, keeper, arena, journal: &mut Unfollowed, now: Time::default() };
        let outcome = match command.action {
            Action::List(position) if position.column > 0 => Outcome::Miss,
            _ if self.late_key == Some(command.key) => Outcome::TimedOut,
            _ => self.fault.unwrap_or_else(|| store.execute(command).unwrap()),
        };
        if self.rng.u8(..100) < self.defer_percent {
            let mut bytes = Vec::new();
            frame::encode(&outcome, &mut bytes);
            self.held.push((ticket, Some(bytes)));
            return None;
        }
        Some(outcome)
    }

    fn request_stats(&mut self, ticket: u32, _: Topic) {
        self.held.push((ticket, None));
    }

    fn front(&self) -> &Front {
        &self.front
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
            late_key: None,
            defer_percent,
            column: Column::new(LIMITS),
            keeper: Keeper::new(LIMITS),
            arena: vec![0; LIMITS.quota_bytes as usize],
            held: Vec::new(),
            front: Front::new(Default::default()),
            rng: Rng::with_seed(seed),
        }
    }

    /// Answers held back.
    pub fn held(&self) -> usize {
        self.held.len()
    }

    pub fn answer(&mut self, index: usize, connection: &mut Connection) {
        match self.held.remove(index) {
            (ticket, Some(bytes)) => {
                connection.complete(ticket, frame::decode(&bytes).unwrap(), &mut self.counters)
            }
            (ticket, None) => {
                connection.complete_stats(ticket, &[row("cmd_set", self.counters.cmd_set)])
            }
        }
    }
}
