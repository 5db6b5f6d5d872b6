//! What a pipeline knows of the commands that are not yet answered.

use super::tally::Tally;
use super::wording::Wording;
use crate::node::latency::Stamp;

#[derive(Clone, Copy)]
pub struct Pending {
    pub wording: Wording,
    pub tally: Tally,
    pub started: Stamp,
    pub kind: Kind,
    /// The length of a value that outgrew its allowance. The read runs again once it heads the queue.
    pub oversize: Option<u32>,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Read {
        key_hash: u64,
        touch: Option<i64>,
        /// It touches, or bids for an item that is missing or soon to expire.
        changes: bool,
        /// The longest value that its answer may bring.
        max_len: u32,
        /// The part of that which is not covered by a grant.
        reserved_bytes: u32,
    },
    Write {
        value_bytes: usize,
    },
    /// Runs alone.
    Barrier,
}

/// Sums over the pending commands.
#[derive(Default)]
pub struct Load {
    pub commands: usize,
    pub oversize: usize,
    pub reads: usize,
    pub changing_reads: usize,
    pub barriers: usize,
    pub reserved_bytes: usize,
    pub written_bytes: usize,
}

impl Load {
    /// Adds or removes one command, by `step`.
    pub fn change(&mut self, kind: Kind, step: impl Fn(&mut usize, usize)) {
        step(&mut self.commands, 1);
        match kind {
            Kind::Read { changes, reserved_bytes, .. } => {
                step(&mut self.reads, 1);
                step(&mut self.changing_reads, changes.into());
                step(&mut self.reserved_bytes, reserved_bytes as usize);
            }
            Kind::Write { value_bytes } => step(&mut self.written_bytes, value_bytes),
            Kind::Barrier => step(&mut self.barriers, 1),
        }
    }
}
