//! A worker's client connections, and the way of answers back to them.

use std::collections::VecDeque;
use std::net::SocketAddr;

use slab::Slab;

use super::budget::{Account, Budget};
use super::connection::Connection;
use super::cores::{Cores, Note};
use super::topics::{Part, row};
use super::{Counters, Flow, Origin};
use crate::protocol::Row;
use crate::store::{Cue, Outcome};

/// The client that stands for the node's control thread.
pub const CONTROL: u32 = u32::MAX;

type Callback = Box<dyn FnOnce(Option<Cue>)>;

pub struct Client {
    pub connection: Connection,
    pub account: Account,
    pub gather: Option<Gather>,
    /// Its socket is gone. It keeps its number until no answer can come for it.
    pub is_closed: bool,
    pub address: Option<SocketAddr>,
    /// When it last sent anything, or was closed.
    pub heard_us: u64,
    is_awake: bool,
    is_ready: bool,
}

/// A request that went to many. Such requests are barriers, so a connection has one at most.
pub struct Gather {
    remaining: usize,
    outcome: Outcome<'static>,
    stats: Option<Box<Part>>,
}

impl Gather {
    pub fn flush(lanes: usize) -> Gather {
        Gather { remaining: lanes, outcome: Outcome::Done, stats: None }
    }

    pub fn stats(cores: usize) -> Gather {
        Gather { stats: Some(Box::default()), ..Gather::flush(cores) }
    }
}

pub struct Clients {
    pub table: Slab<Client>,
    pub counters: Counters,
    pub budget: Budget,
    /// Those that may be able to go on.
    awake: Vec<u32>,
    /// Those that the driver should look at.
    ready: Vec<u32>,
    /// Those that were closed while answers were owed, oldest first.
    closed: VecDeque<u32>,
    /// By the ticket of a request of the control thread's.
    callbacks: Slab<Callback>,
}

impl Clients {
    pub fn new(budget: Budget) -> Clients {
        let (table, counters, awake, ready, closed, callbacks) = Default::default();
        Clients { table, counters, budget, awake, ready, closed, callbacks }
    }

    pub fn open(&mut self, connection: Connection, now_us: u64) -> u32 {
        self.counters.curr_connections += 1;
        self.counters.total_connections += 1;
        let client = Client {
            connection,
            account: Account::default(),
            gather: None,
            is_closed: false,
            address: None,
            heard_us: now_us,
            is_awake: false,
            is_ready: false,
        };
        self.table.insert(client) as u32
    }

    pub fn close(&mut self, id: u32, now_us: u64) {
        self.counters.curr_connections -= 1;
        let client = &mut self.table[id as usize];
        (client.is_closed, client.heard_us) = (true, now_us);
        self.counters.stalled_connections += u64::from(client.connection.is_broken());
        if client.connection.in_flight() > 0 {
            self.closed.push_back(id);
        }
        self.wake(id);
    }

    /// The closed clients whose requests should be cancelled, in order of their numbers: those that
    /// were closed by `cutoff_us`, or all if more than `most` wait.
    pub fn take_gone(&mut self, cutoff_us: u64, most: usize) -> Vec<u32> {
        let is_crowded = self.closed.len() > most;
        let is_due = |id: &mut u32| is_crowded || self.table[*id as usize].heard_us <= cutoff_us;
        let mut gone = Vec::from_iter(std::iter::from_fn(|| self.closed.pop_front_if(is_due)));
        gone.sort();
        gone
    }

    /// Where the answer to a request of the control thread's should go.
    pub fn expect_cue(&mut self, then: Callback, core: u16) -> Origin {
        Origin { core, client: CONTROL, ticket: self.callbacks.insert(then) as u32 }
    }

    /// Passes an answer to its connection, here or on another worker.
    pub fn deliver(&mut self, origin: Origin, mut outcome: Outcome<'_>, cores: &mut Cores) {
        if origin.core != cores.me {
            return cores.send(origin.core, &Note::Reply(origin, outcome));
        }
        if origin.client == CONTROL {
            let cue = if let Outcome::Cue(cue) = outcome { Some(cue) } else { None };
            return self.callbacks.remove(origin.ticket as usize)(cue);
        }
        let client = &mut self.table[origin.client as usize];
        if let Some(gather) = &mut client.gather {
            gather.remaining -= 1;
            if outcome != Outcome::Done {
                gather.outcome = outcome.detach().unwrap_or(Outcome::Unavailable);
            }
            let Some(gather) = client.gather.take_if(|gather| gather.remaining == 0) else {
                return;
            };
            outcome = gather.outcome;
        }
        client.connection.complete(origin.ticket, outcome, &mut self.counters);
        self.wake(origin.client);
    }

    /// [`Clients::deliver`], for a lane to call.
    pub fn sink<'a>(&'a mut self, cores: &'a mut Cores) -> impl FnMut(Origin, Outcome<'_>) + 'a {
        move |origin, outcome| self.deliver(origin, outcome, cores)
    }

    /// Takes one worker's part of a `stats` answer.
    pub fn deliver_stats(
        &mut self,
        origin: Origin,
        mut part: Part,
        rows: impl FnOnce(Part) -> Vec<Row>,
    ) {
        let client = &mut self.table[origin.client as usize];
        let Some(Gather { remaining, stats: Some(sum), .. }) = &mut client.gather else { return };
        sum.counters.merge(&part.counters);
        sum.rows.append(&mut part.rows);
        *remaining -= 1;
        if *remaining == 0 {
            client.connection.complete_stats(origin.ticket, &rows(std::mem::take(sum)));
            client.gather = None;
            self.wake(origin.client);
        }
    }

    /// The rows of `stats conns`. A connection's number is unique within the node.
    pub fn describe(&self, cores: &Cores, now_us: u64) -> Vec<Row> {
        let mut rows = Vec::new();
        for (id, client) in self.table.iter().filter(|(_, client)| !client.is_closed) {
            let number = id * usize::from(cores.count()) + usize::from(cores.me);
            rows.extend(
                client.address.map(|from| row(format!("{number}:addr"), format!("tcp:{from}"))),
            );
            rows.push(row(format!("{number}:state"), client.connection.state()));
            rows.push(row(
                format!("{number}:secs_since_last_cmd"),
                (now_us - client.heard_us) / 1_000_000,
            ));
        }
        rows
    }

    /// Takes large buffers back from connections that have been quiet since the last call.
    pub fn relax(&mut self) {
        self.budget.relax(&mut self.table).into_iter().for_each(|id| self.wake(id));
    }

    /// Call it on every tick.
    pub fn revoke_stalled(&mut self, tick_us: u64) {
        let revoked = self.budget.revoke_stalled(&mut self.table, tick_us);
        revoked.into_iter().for_each(|id| self.wake(id));
    }

    /// Moves a client's output to `into`, which is empty, once the last send has finished.
    pub fn take_output(&mut self, id: u32, into: &mut Vec<u8>) {
        let client = &mut self.table[id as usize];
        let connection = &mut client.connection;
        let can_go_on = connection.has_output() || connection.is_blocked_by_send();
        connection.set_piece_bytes(self.budget.room().bytes);
        connection.take_output(into);
        if self.budget.has_too_much_spare() {
            connection.give_back_lent(into);
        }
        self.counters.bytes_written += into.len() as u64;
        self.budget.update(id, client);
        if can_go_on {
            self.wake(id);
        }
    }

    pub fn wake(&mut self, id: u32) {
        if !std::mem::replace(&mut self.table[id as usize].is_awake, true) {
            self.awake.push(id);
        }
    }

    pub fn is_any_awake(&self) -> bool {
        !self.awake.is_empty() || self.budget.has_work()
    }

    /// The next open client to resume. Closed ones that are owed nothing are dropped on the way.
    pub fn next_awake(&mut self) -> Option<u32> {
        while let Some(id) = self.awake.pop() {
            let client = &mut self.table[id as usize];
            client.is_awake = false;
            if !client.is_closed {
                return Some(id);
            }
            client.connection.discard_buffers();
            self.budget.update(id, client);
            if client.connection.in_flight() == 0 {
                self.budget.remove(id, self.table.remove(id as usize).account);
                self.closed.retain(|&closed| closed != id);
            }
        }
        self.budget.grant_next(&mut self.table)
    }

    /// Call it whenever a connection has run.
    pub fn mark_ready(&mut self, id: u32) {
        let client = &mut self.table[id as usize];
        self.budget.update(id, client);
        if !std::mem::replace(&mut client.is_ready, true) {
            self.ready.push(id);
        }
    }

    pub fn next_ready(&mut self) -> Option<u32> {
        while let Some(id) = self.ready.pop() {
            if let Some(client) = self.table.get_mut(id as usize).filter(|client| !client.is_closed)
            {
                client.is_ready = false;
                return Some(id);
            }
        }
        None
    }

    pub fn flow(&self, id: u32) -> Flow {
        let connection = &self.table[id as usize].connection;
        match (connection.is_finished(), connection.wants_input()) {
            _ if connection.is_broken() => Flow::Aborted,
            (true, _) => Flow::Finished,
            (false, true) => Flow::Open,
            (false, false) => Flow::Paused,
        }
    }
}
