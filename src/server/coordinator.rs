//! All that a node asks of its coordinator.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::sync::{mpsc, watch};

use super::orders::Order;
use crate::cluster::{Node, Records, Registration, Report, Spec};

/// The latest that a node knows of the coordinator's records.
pub struct Reading {
    pub records: Records,
    /// The node that is the controller, if a node is.
    pub controller: Option<Node>,
    /// The records are no older than a linearizable read asked for at this monotonic time.
    pub asked_us: Option<u64>,
}

/// Reports and readings are latest-value cells, so a slow side skips values and nothing queues.
pub trait Coordinator {
    /// Records this run of the node, whose incarnation in `registration` is ignored. Returns the
    /// node with an incarnation higher than all before, and records that include it.
    async fn register(&mut self, registration: Registration) -> Result<(Node, Records)>;

    /// Publishes each `report`, tries each of the `orders` once, keeps `reading` current, and
    /// confirms it at once and then every [`confirm_interval`]. An error ends the node, so outlast
    /// whatever may pass.
    async fn follow(
        self,
        report: watch::Receiver<Option<Report>>,
        orders: mpsc::Receiver<Order>,
        reading: &watch::Sender<Reading>,
    ) -> Result<Infallible>;
}

/// Short enough that many confirmations can be late before a node's trust runs out.
pub fn confirm_interval(spec: &Spec) -> Duration {
    Duration::from_micros(spec.trust_us() / 16).min(Duration::from_secs(1))
}

/// What ends a node that an operator has removed. It is no failure, and calls for no restart.
#[derive(Debug, thiserror::Error)]
#[error("this node has been removed from the cluster")]
pub struct Removed;

/// Fails unless `found`, the registration under this node's name, is of this very run.
pub fn ensure_registered(node: Node, found: Option<&Registration>) -> Result<()> {
    match found {
        Some(found) if found.node == node => Ok(()),
        Some(Registration { name, client_address, .. }) => bail!(
            "this node has been replaced: another process, at {client_address}, has registered \
             as {name:?}"
        ),
        None => bail!(Removed),
    }
}
