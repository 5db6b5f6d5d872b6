//! What the workers of one node tell each other. The rings between them lose nothing, so there
//! are no retries here, and the connections' own limits bound what is queued.

use serde::{Deserialize, Serialize};

use super::Origin;
use super::topics::Part;
use crate::frame;
use crate::protocol::Topic;
use crate::queue::ByteQueue;
use crate::store::{Command, Outcome};

#[derive(Debug, Serialize, Deserialize)]
pub enum Note<'a> {
    /// To the worker that runs the slot's lane.
    Request(Origin, u16, #[serde(borrow)] Command<'a>),
    Reply(Origin, Outcome<'a>),
    /// To every other worker: these clients of this worker have gone. They are in order.
    Gone(u16, Vec<u32>),
    /// To every worker, the asker too.
    StatsWanted(Origin, Topic),
    Stats(Origin, Topic, Box<Part>),
}

/// The queues to and from each worker.
pub struct Cores {
    pub me: u16,
    pub outboxes: Vec<ByteQueue>,
    pub inboxes: Vec<ByteQueue>,
}

impl Cores {
    pub fn new(me: u16, count: u16) -> Cores {
        let queues = || (0..count).map(|_| ByteQueue::default()).collect();
        Cores { me, outboxes: queues(), inboxes: queues() }
    }

    pub fn count(&self) -> u16 {
        self.outboxes.len() as u16
    }

    pub fn send(&mut self, core: u16, note: &Note<'_>) {
        let queues = if core == self.me { &mut self.inboxes } else { &mut self.outboxes };
        frame::write(note, queues[usize::from(core)].back());
    }

    pub fn has_own_notes(&self) -> bool {
        !self.inboxes[usize::from(self.me)].is_empty()
    }

    pub fn relax(&mut self) {
        self.outboxes.iter_mut().chain(&mut self.inboxes).for_each(ByteQueue::relax);
    }
}
