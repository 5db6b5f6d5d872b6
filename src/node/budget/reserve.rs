//! Memory that is granted in turn, for one large value at a time.

use std::collections::VecDeque;

use crate::node::connection::Grant;
use crate::node::connection::options::BufferLimits;

pub struct Reserve {
    /// One grant always fits.
    limit_bytes: usize,
    granted_bytes: usize,
    holders: Vec<Holder>,
    /// Clients and the sizes that they want, oldest first.
    waiting: VecDeque<(u32, usize)>,
    turn: Turn,
    /// The next in turn did not fit, and nothing has changed since.
    is_blocked: bool,
    /// The least and the most time that a holder may stall while others wait.
    patience_us: (u64, u64),
}

/// Who is next. The three take turns.
#[derive(Clone, Copy)]
enum Turn {
    /// So that nobody waits for ever.
    Oldest,
    /// So that a crowd that has stopped holds up no later client for long.
    Newest,
    Smallest,
}

struct Holder {
    id: u32,
    len_bytes: usize,
    progress: usize,
    stalled_us: u64,
}

impl Reserve {
    pub fn new(grant: Grant, limits: &BufferLimits) -> Reserve {
        let us = limits.patience_us;
        Reserve {
            limit_bytes: limits.reserve_bytes,
            granted_bytes: 0,
            holders: Vec::new(),
            waiting: VecDeque::new(),
            turn: Turn::Oldest,
            is_blocked: false,
            // A reply can be read again, whereas a request is lost.
            patience_us: match grant {
                Grant::Reply => (us / 20, us),
                Grant::Request => (3 * us, 10 * us),
            },
        }
    }

    pub fn granted_bytes(&self) -> usize {
        self.granted_bytes
    }

    pub fn count_waiting(&self) -> usize {
        self.waiting.len()
    }

    pub fn has_work(&self) -> bool {
        !self.waiting.is_empty() && !self.is_blocked
    }

    pub fn enqueue(&mut self, id: u32, len_bytes: usize) {
        self.waiting.push_back((id, len_bytes));
        self.is_blocked = false;
    }

    /// The client whose turn it is, if there is room for it.
    pub fn dequeue(&mut self) -> Option<u32> {
        if !self.has_work() {
            return None;
        }
        let at = match self.turn {
            Turn::Oldest => 0,
            Turn::Newest => self.waiting.len() - 1,
            Turn::Smallest => (0..self.waiting.len()).rev().min_by_key(|&at| self.waiting[at].1)?,
        };
        let fits = self.granted_bytes + self.waiting[at].1 <= self.limit_bytes;
        self.is_blocked = !fits && !self.holders.is_empty();
        if self.is_blocked { None } else { self.waiting.remove(at).map(|(id, _)| id) }
    }

    pub fn grant(&mut self, id: u32, len_bytes: usize) {
        self.holders.push(Holder { id, len_bytes, progress: usize::MAX, stalled_us: 0 });
        self.granted_bytes += len_bytes;
        self.turn = match self.turn {
            Turn::Oldest => Turn::Newest,
            Turn::Newest => Turn::Smallest,
            Turn::Smallest => Turn::Oldest,
        };
    }

    pub fn release(&mut self, id: u32) {
        if let Some(at) = self.holders.iter().position(|holder| holder.id == id) {
            self.granted_bytes -= self.holders.swap_remove(at).len_bytes;
        }
        self.is_blocked = false;
    }

    pub fn forget(&mut self, id: u32) {
        self.waiting.retain(|&(waiting, _)| waiting != id);
        self.release(id);
    }

    /// The holders whose `progress` has stood still for too long. The longer the queue, the sooner
    /// that is. It counts ticks, so that a stall of the worker is not blamed on them.
    pub fn stalled(&mut self, tick_us: u64, progress: impl Fn(u32) -> usize) -> Vec<u32> {
        for holder in &mut self.holders {
            let earlier = std::mem::replace(&mut holder.progress, progress(holder.id));
            holder.stalled_us =
                if earlier == holder.progress { holder.stalled_us + tick_us } else { 0 };
        }
        let (least_us, most_us) = self.patience_us;
        let share_us = (most_us * self.holders.len() as u64).checked_div(self.waiting.len() as u64);
        let patience_us = share_us.map_or(u64::MAX, |us| us.clamp(least_us, most_us));
        self.holders.iter().filter(|it| it.stalled_us >= patience_us).map(|it| it.id).collect()
    }
}
