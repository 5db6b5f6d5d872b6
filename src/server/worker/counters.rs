//! Each worker's counters, copied now and then to where the control thread can read them.

use tokio::sync::watch;

use crate::node::{Counters, Worker};

const INTERVAL_US: u64 = 100_000;

pub struct Published(Vec<watch::Sender<Counters>>);

/// One worker's end.
pub struct Publisher {
    latest: watch::Sender<Counters>,
    due_us: u64,
}

impl Published {
    pub fn new(workers: u16) -> Published {
        Published((0..workers).map(|_| watch::Sender::default()).collect())
    }

    pub fn publisher(&self, core: u16) -> Publisher {
        Publisher { latest: self.0[usize::from(core)].clone(), due_us: 0 }
    }

    pub fn sum(&self) -> Counters {
        let mut sum = Counters::default();
        self.0.iter().for_each(|part| sum.merge(&part.borrow()));
        sum
    }
}

impl Publisher {
    /// Call it every turn.
    pub fn attend(&mut self, worker: &Worker, now_us: u64) {
        if now_us >= self.due_us {
            self.due_us = now_us + INTERVAL_US;
            self.latest.send_replace(worker.counters());
        }
    }
}
