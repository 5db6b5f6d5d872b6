//! Bandwidth limits: one queue into a machine and one out of it, for all its peer sockets.

use std::collections::BTreeMap;

use super::network::Machine;

/// Shaped bytes travel in pieces of this size, so that the two queues on their way overlap.
pub const PACKET_BYTES: usize = 8 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    Out,
    In,
}

#[derive(Default)]
pub struct Shaper {
    queues: BTreeMap<(Machine, Way), Queue>,
}

struct Queue {
    bytes_per_us: f64,
    empty_at_us: f64,
}

impl Shaper {
    pub fn limit(&mut self, machine: Machine, way: Way, bytes_per_us: f64) {
        self.queues.insert((machine, way), Queue { bytes_per_us, empty_at_us: 0.0 });
    }

    pub fn is_active(&self) -> bool {
        !self.queues.is_empty()
    }

    /// When bytes that join a queue now have passed it.
    pub fn pass(&mut self, machine: Machine, way: Way, len_bytes: usize, now_us: u64) -> u64 {
        let Some(queue) = self.queues.get_mut(&(machine, way)) else { return now_us };
        let start_us = queue.empty_at_us.max(now_us as f64);
        queue.empty_at_us = start_us + len_bytes as f64 / queue.bytes_per_us;
        queue.empty_at_us as u64
    }
}
