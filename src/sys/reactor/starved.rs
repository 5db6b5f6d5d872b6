//! The sockets that wait for a pool's buffers.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::token::SocketId;

/// Those that have waited longest come first. It may name sockets that have closed since.
#[derive(Default)]
pub struct Starved(BinaryHeap<Reverse<(u64, SocketId)>>);

impl Starved {
    pub fn push(&mut self, id: SocketId, since_turn: u64) {
        self.0.push(Reverse((since_turn, id)));
    }

    pub fn pop(&mut self) -> Option<SocketId> {
        self.0.pop().map(|Reverse((_, id))| id)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
