//! The requests that an owner has taken and cannot run yet.
//!
//! Writes start in the order in which they came. A read waits only for earlier requests for its own
//! key. Later writes may pass it, since its connection sends none of that key until it is answered.

use std::collections::{HashMap, HashSet};
use std::mem;

use xxhash_rust::xxh3::xxh3_64;

use crate::cluster::Node;
use crate::frame;
use crate::protocol::peer::{Errand, Request};
use crate::queue::ByteQueue;
use crate::rule::Rule;

/// Why a request did not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delay {
    /// It waits for a lease, the log's window or a conversion.
    Blocked,
    /// It waits for writable room, which a thaw brings as well as a conversion.
    NoRoom,
    /// It waits for its slots to arrive at their target, or to be unsealed.
    Sealed,
}

/// Bounded by the gateways' windows.
#[derive(Default)]
pub struct Backlog {
    writes: ByteQueue,
    /// How many writes have entered the queue, and how many have left it.
    entered: u64,
    left: u64,
    /// By the hash of a key, the value of `entered` just after its last waiting write.
    last_writes: HashMap<u64, u64>,
    /// Each with the value that `left` must reach first.
    reads: ByteQueue,
    /// The hashes of their keys.
    read_keys: HashSet<u64>,
    /// Something has happened that may let one of the reads run.
    are_reads_due: bool,
    /// Takes turns with `reads`.
    spare: ByteQueue,
    /// Requests for sealed slots. All others pass them.
    sealed: ByteQueue,
}

impl Backlog {
    /// Whether nothing waits, apart from requests for sealed slots.
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.reads.is_empty()
    }

    pub fn len_bytes(&self) -> usize {
        self.writes.len() + self.reads.len() + self.sealed.len()
    }

    /// Whether a new request must queue behind one that waits.
    pub fn is_in_the_way(&self, errand: &Errand<'_>) -> bool {
        if self.is_empty() {
            return false;
        }
        let hash = hash_of(errand);
        if is_write(errand) {
            return !self.writes.is_empty();
        }
        self.last_write_of(hash) > self.left || self.read_keys.contains(&hash)
    }

    pub fn push(&mut self, delay: Delay, gateway: Node, request: Request<'_>, errand: &Errand<'_>) {
        let hash = hash_of(errand);
        if delay == Delay::Sealed {
            frame::write(&(gateway, request), self.sealed.back());
        } else if is_write(errand) {
            frame::write(&(gateway, request), self.writes.back());
            self.entered += 1;
            self.last_writes.insert(hash, self.entered);
        } else {
            frame::write(&(self.last_write_of(hash), gateway, request), self.reads.back());
            self.read_keys.insert(hash);
            self.are_reads_due = true;
        }
    }

    fn last_write_of(&self, hash: u64) -> u64 {
        self.last_writes.get(&hash).copied().filter(|_| Rule::ReadAfterWrite.holds()).unwrap_or(0)
    }

    /// Offers to `start` all that may go next.
    pub fn retry(
        &mut self,
        mut start: impl FnMut(Node, Request<'_>, &Errand<'_>) -> Result<(), Delay>,
    ) {
        self.retry_writes(&mut start);
        if mem::take(&mut self.are_reads_due) {
            self.retry_reads(&mut start);
        }
    }

    fn retry_writes(
        &mut self,
        mut start: impl FnMut(Node, Request<'_>, &Errand<'_>) -> Result<(), Delay>,
    ) {
        let (mut rest, mut kept_bytes) = (self.writes.bytes(), self.writes.len());
        while let Some((gateway, request)) = frame::read_own(&mut rest) {
            let errand = errand_of(request);
            match start(gateway, request, &errand) {
                Ok(()) => {}
                Err(Delay::Sealed) => frame::write(&(gateway, request), self.sealed.back()),
                Err(Delay::Blocked | Delay::NoRoom) => break,
            }
            (kept_bytes, self.are_reads_due) = (rest.len(), true);
            self.left += 1;
            let hash = hash_of(&errand);
            if self.last_writes.get(&hash) == Some(&self.left) {
                self.last_writes.remove(&hash);
            }
        }
        self.writes.consume(self.writes.len() - kept_bytes);
    }

    fn retry_reads(
        &mut self,
        mut start: impl FnMut(Node, Request<'_>, &Errand<'_>) -> Result<(), Delay>,
    ) {
        mem::swap(&mut self.reads, &mut self.spare);
        self.read_keys.clear();
        let mut rest = self.spare.bytes();
        while let Some(read @ (after, gateway, request)) =
            frame::read_own::<(u64, Node, Request<'_>)>(&mut rest)
        {
            let errand = errand_of(request);
            let hash = hash_of(&errand);
            let is_next = after <= self.left && !self.read_keys.contains(&hash);
            match if is_next { start(gateway, request, &errand) } else { Err(Delay::Blocked) } {
                Ok(()) => {}
                Err(Delay::Sealed) => frame::write(&(gateway, request), self.sealed.back()),
                Err(delay @ (Delay::Blocked | Delay::NoRoom)) => {
                    self.are_reads_due |= delay == Delay::NoRoom;
                    frame::write(&read, self.reads.back());
                    self.read_keys.insert(hash);
                }
            }
        }
        self.spare.clear();
    }

    /// Lets the reads try again, now that more is converted.
    pub fn wake_reads(&mut self) {
        self.are_reads_due = true;
    }

    /// Queues the requests for sealed slots again, ahead of the others, which came later.
    pub fn unseal(&mut self) {
        if self.sealed.is_empty() {
            return;
        }
        let Backlog { sealed, writes, reads, .. } = mem::take(self);
        for mut rest in [sealed.bytes(), writes.bytes()] {
            while let Some((gateway, request)) = frame::read_own(&mut rest) {
                self.push(Delay::Blocked, gateway, request, &errand_of(request));
            }
        }
        let mut rest = reads.bytes();
        while let Some((_, gateway, request)) = frame::read_own::<(u64, _, _)>(&mut rest) {
            self.push(Delay::Blocked, gateway, request, &errand_of(request));
        }
    }

    /// Gives back the memory of a burst.
    pub fn relax(&mut self) {
        const KEPT_KEYS: usize = 1024;
        for queue in [&mut self.writes, &mut self.reads, &mut self.spare, &mut self.sealed] {
            queue.relax();
        }
        self.last_writes.shrink_to(KEPT_KEYS);
        self.read_keys.shrink_to(KEPT_KEYS);
    }
}

pub fn is_write(errand: &Errand<'_>) -> bool {
    !matches!(errand, Errand::Command(command) if !command.action.is_write())
}

/// A flush has no key. It needs none, since a connection runs it alone.
fn hash_of(errand: &Errand<'_>) -> u64 {
    match errand {
        Errand::Command(command) => xxh3_64(command.key),
        Errand::Transfer(..) => 0,
    }
}

fn errand_of(request: Request<'_>) -> Errand<'_> {
    frame::decode(request.errand).expect("checked on arrival")
}
