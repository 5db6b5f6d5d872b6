//! Snapshots, for losses that parity cannot make good. `docs/snapshots.md` has the reasoning.
//!
//! A node writes a file for each column that it owns, and offers its files to any column that
//! starts empty. All of it runs on the control thread, with the files on its io_uring.

mod directory;
mod disk;
mod file;
mod halting;
mod inspection;
mod order;
mod restoring;
mod saving;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, watch};

pub use self::directory::Directory;
pub use self::disk::{LocalDisk, gather_orphans};
pub use self::inspection::inspect;
pub use self::order::OrderProgress;
use super::coordinator::Reading;
use super::host::{Host, Machine};
use crate::cluster::{ColumnId, Node};
use crate::frame;
use crate::node::{Counters, Worker};
use crate::store::{Archive, Cue};

/// Files that are read at once for a restore.
const MAX_READERS: usize = 4;

/// What an operator chooses.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settings {
    pub directory: PathBuf,
    pub interval: Duration,
    /// How long a restore waits for native clients to replay their logs.
    pub replay_wait: Duration,
}

/// A node's dealings with its snapshots.
pub struct Archivist<H: Host = Machine> {
    node: Node,
    interval: Duration,
    directory: Directory<H::Disk>,
    host: H,
    reading: watch::Receiver<Reading>,
    readers: Semaphore,
    next_core: Cell<usize>,
    order: RefCell<OrderProgress>,
    has_served: Cell<bool>,
    /// The node that was last seen to serve each column, and whether it has been seen to halt.
    last_owners: RefCell<BTreeMap<ColumnId, (Node, bool)>>,
}

impl<H: Host> Archivist<H> {
    pub fn new(
        node: Node,
        settings: &Settings,
        directory: Directory<H::Disk>,
        host: H,
        reading: watch::Receiver<Reading>,
    ) -> Rc<Self> {
        let (interval, readers) = (settings.interval, Semaphore::new(MAX_READERS));
        let (next_core, order, has_served, last_owners) = Default::default();
        Rc::new(Archivist {
            node,
            interval,
            directory,
            host,
            reading,
            readers,
            next_core,
            order,
            has_served,
            last_owners,
        })
    }

    /// Restores what needs it, and writes snapshots when they are due.
    pub async fn run(self: &Rc<Self>) -> Result<Infallible> {
        let cluster = self.reading.borrow().records.spec.name.clone();
        self.directory.survey(&cluster).await?;
        self.count_faults().await;
        tokio::select! {
            biased;
            failed = self.offer_when_needed() => failed,
            never = self.save_when_due() => Ok(never),
        }
    }

    /// Whether the cluster has been whole in this run, so that what an earlier crash took is
    /// restored.
    fn has_served(&self) -> bool {
        self.has_served
            .update(|has_served| has_served || self.reading.borrow().records.is_serving());
        self.has_served.get()
    }

    async fn on_each_worker<T: Send + 'static>(&self, job: fn(&mut Worker) -> T) -> Vec<T> {
        let mut results = Vec::new();
        for core in 0..self.host.cores() {
            results.push(self.host.on(core, job).await);
        }
        results
    }

    /// Sends `step` to the owner of `slot`. `None`: the column is lost.
    async fn tell(&self, slot: u16, step: Archive<'_>) -> Option<Cue> {
        let mut encoded = Vec::new();
        frame::encode(&step, &mut encoded);
        let core = self.next_core.replace((self.next_core.get() + 1) % self.host.cores());
        let asking = self.host.start_on(core, move |worker, done| {
            let step = frame::decode(&encoded).expect("it was encoded here");
            worker.archive(slot, step, Box::new(|cue| done.send(cue).unwrap_or_default()));
        });
        asking.await
    }

    async fn count(&self, change: impl FnOnce(&mut Counters) + Send + 'static) {
        self.host.on(0, |worker| change(worker.counters_mut())).await;
    }

    async fn count_faults(&self) {
        let faults = (self.directory.refused(), self.directory.missing());
        self.count(move |it| (it.snapshots_refused, it.snapshots_missing) = faults).await;
    }
}
