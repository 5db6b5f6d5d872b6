//! What a node does between the signal that stops it and its exit.

use std::time::Duration;

use anyhow::Result;
use tokio::sync::watch;

use super::coordinator::Reading;
use super::host::Host;
use super::snapshot::Archivist;
use crate::cluster::{Node, Report};

/// How long a node that is told to stop waits for its shards to be taken from it.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(3);
/// Time for its last replies to go out.
pub const FLUSH_TIME: Duration = Duration::from_millis(100);

/// The node, and its line to the coordinator.
pub struct Stopping<'a, H> {
    pub node: Node,
    pub host: &'a H,
    /// What the node adds to its workers' reports.
    pub intent: &'a watch::Sender<Report>,
    pub report: watch::Receiver<Option<Report>>,
    pub reading: watch::Receiver<Reading>,
}

impl<H: Host> Stopping<'_, H> {
    /// The node may exit when this returns, with a status that tells the result.
    pub async fn run(self, hands_over: bool, archivist: Option<&Archivist<H>>) -> Result<()> {
        let intent = self.intent;
        let hand_over = hands_over.then_some(self.leave());
        match (archivist, hand_over) {
            (Some(archivist), hand_over) => {
                let announce = || intent.send_modify(|intent| intent.halting = true);
                archivist.close(hand_over, announce).await?;
            }
            (None, Some(hand_over)) => hand_over.await,
            (None, None) => {}
        }
        Ok(())
    }

    /// Waits until others have this node's columns, so that they need not wait out its leases.
    async fn leave(self) {
        let Stopping { node, host, intent, mut report, mut reading } = self;
        intent.send_modify(|intent| intent.leaving = true);
        let has_no_shard = |report: &Option<Report>| {
            report.iter().flat_map(|report| &report.groups).all(|group| !group.has_shard)
        };
        let owned: Vec<_> = reading.borrow().records.columns_owned_by(node).collect();
        // A release queues behind updates. Only its successor's serving shows that it has arrived.
        let is_replaced = |Reading { records, .. }: &Reading| {
            let mut successors = owned.iter().filter_map(|&column| records.owner_report(column));
            !records.has_shards(node) && successors.all(|report| report.serving)
        };
        let handed_over = async {
            _ = report.wait_for(has_no_shard).await;
            _ = reading.wait_for(is_replaced).await;
        };
        if host.timeout(LEAVE_TIMEOUT, handed_over).await.is_none() {
            tracing::warn!(
                "leaving with shards that the cluster could not spare or take over in time"
            );
        }
        host.sleep(FLUSH_TIME).await;
    }
}
