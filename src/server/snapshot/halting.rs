//! A node's last snapshots, and whether they hold all that it has to answer for.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::Archivist;
use super::saving::{PATIENCE, POLL_INTERVAL};
use crate::cluster::View;
use crate::node::Worker;
use crate::rule::Rule;
use crate::server::host::Host;

/// How long a halting node waits for a rebuild that makes no progress.
const REBUILD_PATIENCE: Duration = Duration::from_secs(60);

impl<H: Host> Archivist<H> {
    /// Lets the node hand over what it can, stops serving, and saves every column that remains.
    /// `announce` must have it report that it is halting. An error means that writes may be lost.
    pub async fn close(
        &self,
        hand_over: Option<impl Future<Output = ()>>,
        announce: impl FnOnce(),
    ) -> Result<()> {
        let keeps_columns = hand_over.is_none();
        if let Some(hand_over) = hand_over {
            // A crash of those who take the columns should not cost more than one of this node's.
            self.on_each_worker(Worker::want_snapshots).await;
            self.save_wanted().await;
            hand_over.await;
        }
        self.on_each_worker(Worker::announce_halt).await;
        self.account_for_owners().await;
        announce();
        // The records that show it also have the views that were on their way here.
        let mut reading = self.reading.clone();
        let heard = reading.wait_for(|it| it.records.is_halting(self.node));
        self.host.timeout(PATIENCE, heard).await;
        let has_recovered = self.has_served() || self.directory.was_clean;
        let cut_short = self.seal().await;
        self.save_wanted().await;
        let unsaved: usize = self.on_each_worker(|it| it.count_unsaved()).await.into_iter().sum();
        ensure!(unsaved == 0, "{unsaved} of this node's columns have no last snapshot");
        ensure!(
            cut_short == 0,
            "stopped before a failed owner's column was taken over and rebuilt"
        );
        ensure!(
            has_recovered,
            "stopped before the cluster had recovered from this node's last run"
        );
        // Others go on writing the columns that it has handed over.
        if keeps_columns {
            self.directory.mark_clean().await.context("cannot note the clean stop")?;
        }
        Ok(())
    }

    /// An owner may have just crashed, and the controller gives no column to a node that reports
    /// that it is halting. So this waits until each has been heard from, or replaced.
    async fn account_for_owners(&self) {
        let failover = 2 * Duration::from_micros(self.reading.borrow().records.spec.lease_us());
        let is_missed =
            async || self.on_each_worker(|it| it.misses_an_owner()).await.contains(&true);
        let waiting = async {
            while Rule::AwaitFailover.holds() && !self.has_halting_mate() && is_missed().await {
                self.host.sleep(POLL_INTERVAL).await;
            }
        };
        if self.host.timeout(PATIENCE + failover, waiting).await.is_none() {
            tracing::warn!("halting while an owner is silent, whose last writes may be lost");
        }
    }

    /// Such a node may already have refused to help with any rebuild.
    fn has_halting_mate(&self) -> bool {
        let records = &self.reading.borrow().records;
        records.views_with(self.node).flat_map(View::whole).any(|it| records.is_halting(it.node))
    }

    /// Seals each worker as soon as no rebuild needs it. Returns how many that has cut short.
    async fn seal(&self) -> usize {
        let (mut cut_short, mut left, mut moved_at) = (0, Vec::new(), self.host.now());
        loop {
            // One job, so that no promise is made between the look and the seal.
            let try_seal =
                |worker: &mut Worker| worker.work_left().map_or_else(|| Ok(worker.seal()), Err);
            let outcomes = self.on_each_worker(try_seal).await;
            cut_short += outcomes.iter().flatten().sum::<usize>();
            let still_left: Vec<u64> = outcomes.into_iter().filter_map(Result::err).collect();
            if still_left.is_empty() {
                return cut_short;
            } else if still_left != left {
                if left.is_empty() {
                    tracing::info!("waiting for a new owner that needs this node to rebuild");
                }
                (left, moved_at) = (still_left, self.host.now());
            } else if self.host.now() - moved_at >= REBUILD_PATIENCE {
                self.on_each_worker(Worker::seal).await;
                return cut_short + left.len();
            }
            self.host.sleep(POLL_INTERVAL).await;
        }
    }
}
