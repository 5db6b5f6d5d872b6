//! Snapshots, for losses that parity cannot make good. `docs/snapshots.md` has the reasoning.
//!
//! A node writes a file for each column that it owns, and offers its files to any column that
//! starts empty. All of it runs on the control thread, with the files on its io_uring.

mod directory;
mod file;
mod inspection;
mod order;
mod restoring;
mod saving;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, watch};

pub use self::directory::{Directory, gather_orphans};
pub use self::inspection::inspect;
pub use self::order::OrderProgress;
use super::coordinator::Reading;
use super::worker::Workers;
use crate::cluster::Node;
use crate::frame;
use crate::node::Counters;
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
pub struct Archivist {
    node: Node,
    interval: Duration,
    directory: Directory,
    workers: Rc<Workers>,
    reading: watch::Receiver<Reading>,
    readers: Semaphore,
    next_core: Cell<usize>,
    order: RefCell<OrderProgress>,
    /// The cluster has been whole in this run, so what an earlier crash took is restored.
    has_served: Cell<bool>,
}

impl Archivist {
    pub fn new(
        node: Node,
        settings: &Settings,
        directory: Directory,
        workers: Rc<Workers>,
        reading: watch::Receiver<Reading>,
    ) -> Rc<Archivist> {
        let (interval, readers) = (settings.interval, Semaphore::new(MAX_READERS));
        let (next_core, order, has_served) = Default::default();
        Rc::new(Archivist {
            node,
            interval,
            directory,
            workers,
            reading,
            readers,
            next_core,
            order,
            has_served,
        })
    }

    /// Restores what needs it, and writes snapshots when they are due.
    pub async fn run(self: &Rc<Self>) -> Result<Infallible> {
        let cluster = self.reading.borrow().records.spec.name.clone();
        self.directory.survey(&cluster).await?;
        self.count_refusals().await;
        tokio::select! {
            failed = self.offer_when_needed() => failed,
            never = self.save_when_due() => Ok(never),
        }
    }

    /// Sends `step` to the owner of `slot`. `None`: the column is lost.
    async fn tell(&self, slot: u16, step: Archive<'_>) -> Option<Cue> {
        let mut encoded = Vec::new();
        frame::encode(&step, &mut encoded);
        let core = self.next_core.replace((self.next_core.get() + 1) % self.workers.count());
        let asking = self.workers.start_on(core, move |worker, done| {
            let step = frame::decode(&encoded).expect("it was encoded here");
            worker.archive(slot, step, Box::new(|cue| done.send(cue).unwrap_or_default()));
        });
        asking.await
    }

    async fn count(&self, change: impl FnOnce(&mut Counters) + Send + 'static) {
        self.workers.on(0, |worker| change(worker.counters_mut())).await;
    }

    async fn count_refusals(&self) {
        let refused = self.directory.refused();
        self.count(move |counters| counters.snapshots_refused = refused).await;
    }
}
