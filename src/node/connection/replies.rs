//! Puts replies that are ready in any order back into request order.

use std::collections::VecDeque;
use std::ops::Range;

use super::buffer::{Spool, give_back};
use crate::protocol::text::{END, TIMED_OUT};

/// How much the spools grow between sweeps.
const SWEEP_BYTES: usize = 8 << 10;

/// The output, and the queue of replies that cannot join it yet. `T` describes an owed reply.
pub struct Replies<T> {
    output: Vec<u8>,
    /// Empty, or headed by an owed reply. Tickets number its places.
    queue: VecDeque<Place<T>>,
    head_ticket: u32,
    /// What owed replies may repeat of their requests.
    notes: Spool,
    /// Replies that are ready before their turn.
    parked: Spool,
    parked_bytes: usize,
    /// The spools' combined length at which to look for bytes that are no longer needed.
    sweep_at: usize,
    peak_bytes: usize,
    /// A key of the retrieval that is going out has timed out.
    is_incomplete: bool,
}

/// What a reply means for the text retrieval that it is part of. The protocol has no error for one
/// key of several, so the retrieval ends in an error, or the key would pass for a miss.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Plain,
    TimedOut,
    Last,
}

enum Place<T> {
    Owed { about: T, note: Range<usize> },
    Parked(Range<usize>, Part),
}

impl<T> Replies<T> {
    pub fn new() -> Self {
        Self {
            output: Vec::new(),
            queue: VecDeque::new(),
            head_ticket: 0,
            notes: Spool::default(),
            parked: Spool::default(),
            parked_bytes: 0,
            sweep_at: 0,
            peak_bytes: 0,
            is_incomplete: false,
        }
    }

    /// Replies that are owed or parked.
    pub fn queued(&self) -> usize {
        self.queue.len()
    }

    pub fn parked_bytes(&self) -> usize {
        self.parked_bytes
    }

    pub fn output_bytes(&self) -> usize {
        self.output.len()
    }

    /// The output, the parked replies and the notes.
    pub fn held_bytes(&self) -> usize {
        self.output.len() + self.parked_bytes + self.notes.len()
    }

    pub fn head_ticket(&self) -> u32 {
        self.head_ticket
    }

    /// The ticket that the next [`Self::owe`] stands for.
    pub fn next_ticket(&self) -> u32 {
        self.head_ticket.wrapping_add(self.queue.len() as u32)
    }

    /// Adds a reply that is ready now.
    pub fn push(&mut self, part: Part, write: impl FnOnce(&mut Vec<u8>)) {
        if self.queue.is_empty() {
            write(&mut self.output);
            return self.conclude(part);
        }
        let reply = self.parked.append(write);
        if !reply.is_empty() || part != Part::Plain {
            self.parked_bytes += reply.len();
            self.queue.push_back(Place::Parked(reply, part));
        }
    }

    /// Keeps a place for a reply that comes later.
    pub fn owe(&mut self, about: T, note: &[u8]) {
        let note = self.notes.extend(note);
        self.queue.push_back(Place::Owed { about, note });
    }

    pub fn all_owed(&self) -> impl Iterator<Item = &T> {
        self.queue.iter().filter_map(|place| match place {
            Place::Owed { about, .. } => Some(about),
            Place::Parked(..) => None,
        })
    }

    /// The description and note of a ticket, if its reply is still owed.
    pub fn owed(&mut self, ticket: u32) -> Option<(&mut T, &[u8])> {
        match self.queue.get_mut(ticket.wrapping_sub(self.head_ticket) as usize)? {
            Place::Owed { about, note } => Some((about, self.notes.get(note.clone()))),
            Place::Parked(..) => None,
        }
    }

    /// Has `write` turn an owed reply's note into the reply.
    pub fn settle(&mut self, ticket: u32, part: Part, write: impl FnOnce(&[u8], &mut Vec<u8>)) {
        let index = ticket.wrapping_sub(self.head_ticket) as usize;
        let Some(Place::Owed { note, .. }) = self.queue.get(index) else { return };
        let note = self.notes.get(note.clone());
        if index == 0 {
            write(note, &mut self.output);
            self.conclude(part);
            self.advance();
        } else {
            let reply = self.parked.append(|out| write(note, out));
            self.parked_bytes += reply.len();
            self.queue[index] = Place::Parked(reply, part);
        }
    }

    /// The output, for taking it away.
    pub fn output(&mut self) -> &mut Vec<u8> {
        self.peak_bytes = self.peak_bytes.max(self.output.len());
        &mut self.output
    }

    /// Shrinks large buffers that are mostly empty.
    pub fn give_back(&mut self) {
        give_back(&mut self.output);
        self.notes.give_back();
        self.parked.give_back();
    }

    /// The largest output since the last call. Parked replies pass through it too.
    pub fn take_peak_bytes(&mut self) -> usize {
        std::mem::take(&mut self.peak_bytes)
    }

    pub fn capacities(&self) -> [usize; 3] {
        [self.output.capacity(), self.notes.capacity(), self.parked.capacity()]
    }

    /// Call it when a reply has joined the output.
    fn conclude(&mut self, part: Part) {
        match part {
            Part::TimedOut => self.is_incomplete = true,
            Part::Last if std::mem::take(&mut self.is_incomplete) && self.output.ends_with(END) => {
                self.output.truncate(self.output.len() - END.len());
                self.output.extend_from_slice(TIMED_OUT);
            }
            Part::Plain | Part::Last => {}
        }
    }

    /// Drops the head, whose reply is out, and sends the parked replies that waited for it.
    fn advance(&mut self) {
        loop {
            self.queue.pop_front();
            self.head_ticket = self.head_ticket.wrapping_add(1);
            let Some(Place::Parked(reply, part)) = self.queue.front() else { break };
            self.output.extend_from_slice(self.parked.get(reply.clone()));
            self.parked_bytes -= reply.len();
            self.conclude(*part);
        }
        if self.queue.is_empty() || self.notes.len() + self.parked.len() >= self.sweep_at {
            self.sweep();
        }
    }

    /// Discards spooled bytes older than any that the queue refers to.
    fn sweep(&mut self) {
        let first_note = self.queue.iter().find_map(|place| match place {
            Place::Owed { note, .. } => Some(note.start),
            Place::Parked(..) => None,
        });
        let parked = self.queue.iter().filter_map(|place| match place {
            Place::Parked(reply, _) => Some(reply.start),
            Place::Owed { .. } => None,
        });
        self.parked.keep_from(parked.min());
        self.notes.keep_from(first_note);
        self.sweep_at = self.notes.len() + self.parked.len() + SWEEP_BYTES;
    }
}
