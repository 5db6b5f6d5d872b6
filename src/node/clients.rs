//! A worker's client connections, and the way of answers back to them.

use slab::Slab;

use super::connection::Connection;
use super::cores::{Cores, Note};
use super::stats::Stats;
use super::{Counters, Flow, Origin};
use crate::store::Outcome;

pub struct Client {
    pub connection: Connection,
    pub gather: Option<Gather>,
    /// Its socket is gone. It keeps its number until no answer can come for it.
    pub is_closed: bool,
    is_awake: bool,
    is_ready: bool,
}

/// A request that went to many. Such requests are barriers, so a connection has one at most.
pub struct Gather {
    remaining: usize,
    outcome: Outcome<'static>,
    counters: Option<Box<Counters>>,
}

impl Gather {
    pub fn flush(columns: usize) -> Gather {
        Gather { remaining: columns, outcome: Outcome::Done, counters: None }
    }

    pub fn counters(cores: usize) -> Gather {
        Gather { counters: Some(Box::default()), ..Gather::flush(cores) }
    }
}

#[derive(Default)]
pub struct Clients {
    pub table: Slab<Client>,
    pub counters: Counters,
    /// Those that may be able to go on.
    awake: Vec<u32>,
    /// Those that the driver should look at.
    ready: Vec<u32>,
}

impl Clients {
    pub fn open(&mut self, max_value_bytes: u32) -> u32 {
        self.counters.curr_connections += 1;
        self.counters.total_connections += 1;
        let connection = Connection::new(max_value_bytes);
        let client =
            Client { connection, gather: None, is_closed: false, is_awake: false, is_ready: false };
        self.table.insert(client) as u32
    }

    pub fn close(&mut self, id: u32) {
        self.counters.curr_connections -= 1;
        self.table[id as usize].is_closed = true;
        self.wake(id);
    }

    /// Passes an answer to its connection, here or on another worker.
    pub fn deliver(&mut self, origin: Origin, mut outcome: Outcome<'_>, cores: &mut Cores) {
        if origin.core != cores.me {
            return cores.send(origin.core, &Note::Reply(origin, outcome));
        }
        let client = &mut self.table[origin.client as usize];
        if let Some(gather) = &mut client.gather {
            gather.remaining -= 1;
            if outcome != Outcome::Done {
                gather.outcome = Outcome::Unavailable;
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
    pub fn deliver_counters(
        &mut self,
        origin: Origin,
        part: &Counters,
        stats: impl Fn(Counters) -> Stats,
    ) {
        let client = &mut self.table[origin.client as usize];
        let Some(Gather { remaining, counters: Some(sum), .. }) = &mut client.gather else {
            return;
        };
        sum.merge(part);
        *remaining -= 1;
        if *remaining == 0 {
            client.connection.complete_stats(origin.ticket, &stats(**sum));
            client.gather = None;
            self.wake(origin.client);
        }
    }

    pub fn wake(&mut self, id: u32) {
        if !std::mem::replace(&mut self.table[id as usize].is_awake, true) {
            self.awake.push(id);
        }
    }

    pub fn is_any_awake(&self) -> bool {
        !self.awake.is_empty()
    }

    /// The next open client to resume. Closed ones that are owed nothing are dropped on the way.
    pub fn next_awake(&mut self) -> Option<u32> {
        while let Some(id) = self.awake.pop() {
            let client = &mut self.table[id as usize];
            client.is_awake = false;
            if !client.is_closed {
                return Some(id);
            }
            if client.connection.in_flight() == 0 {
                self.table.remove(id as usize);
            }
        }
        None
    }

    pub fn mark_ready(&mut self, id: u32) {
        if !std::mem::replace(&mut self.table[id as usize].is_ready, true) {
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
            (true, _) => Flow::Finished,
            (false, true) => Flow::Open,
            (false, false) => Flow::Paused,
        }
    }
}
