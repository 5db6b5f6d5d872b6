//! Each worker's counters, copied now and then to where the control thread can read them.

use std::time::Duration;

use tokio::sync::watch;

use crate::node::{Counters, Heard, Worker};
use crate::sys::clock;

const INTERVAL_US: u64 = 100_000;

pub struct Published(Vec<watch::Sender<Issue>>);

#[derive(Clone)]
struct Issue {
    counters: Counters,
    heard: Vec<Heard>,
    /// When the next is due. Even an idle worker turns often enough to keep to it.
    due_us: u64,
}

/// One worker's end.
pub struct Publisher {
    latest: watch::Sender<Issue>,
    due_us: u64,
}

impl Published {
    pub fn new(workers: u16) -> Published {
        let blank =
            Issue { counters: Counters::default(), heard: Vec::new(), due_us: clock::mono_us() };
        Published((0..workers).map(|_| watch::Sender::new(blank.clone())).collect())
    }

    pub fn publisher(&self, core: u16) -> Publisher {
        Publisher { latest: self.0[usize::from(core)].clone(), due_us: 0 }
    }

    pub fn sum(&self) -> Counters {
        let mut sum = Counters::default();
        self.0.iter().for_each(|part| sum.merge(&part.borrow().counters));
        sum
    }

    pub fn heard(&self) -> Vec<Heard> {
        self.0.iter().flat_map(|part| part.borrow().heard.clone()).collect()
    }

    /// The worker whose counters are most overdue, and by how much.
    pub fn most_overdue(&self) -> (usize, Duration) {
        let dues = self.0.iter().map(|part| part.borrow().due_us).zip(0..);
        let (due_us, core) = dues.min().expect("a node has a worker");
        (core, Duration::from_micros(clock::mono_us().saturating_sub(due_us)))
    }
}

impl Publisher {
    /// Call it at the end of every turn, with the time of its start.
    pub fn attend(&mut self, worker: &mut Worker, now_us: u64) {
        worker.latency().end_turn(clock::mono_us);
        if now_us >= self.due_us {
            self.due_us = now_us + INTERVAL_US;
            self.latest.send_modify(|issue| {
                (issue.counters, issue.due_us) = (worker.counters(), self.due_us);
                issue.heard.clear();
                issue.heard.extend(worker.heard());
            });
        }
    }
}
