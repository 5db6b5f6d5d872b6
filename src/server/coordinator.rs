//! All that a node asks of its coordinator.

use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, watch};

use super::orders::Order;
use super::worker::Workers;
use crate::cluster::{Node, Records, Registration, Report, Spec};

/// The latest that a node knows of the coordinator's records.
pub struct Reading {
    pub records: Records,
    /// The node that is the controller, if a node is.
    pub controller: Option<Node>,
    /// The records are no older than a linearizable read asked for at this monotonic time.
    pub asked_us: Option<u64>,
    /// `None` unless the coordinator is etcd.
    pub etcd: Option<Condition>,
}

impl Reading {
    /// Records that nothing has confirmed yet.
    pub fn new(records: Records) -> Reading {
        Reading { records, controller: None, asked_us: None, etcd: None }
    }
}

/// What a member of etcd says of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Condition {
    /// Why it takes no writes.
    pub refusal: Option<String>,
    /// That of its database. Zero if unknown.
    pub size_bytes: u64,
    /// The size at which it stops taking writes. Zero if unknown.
    pub quota_bytes: u64,
}

impl Condition {
    pub fn is_nearly_full(&self) -> bool {
        self.quota_bytes > 0 && self.size_bytes >= self.quota_bytes / 5 * 4
    }

    pub fn warning(&self) -> Option<String> {
        let [size, quota] =
            [self.size_bytes, self.quota_bytes].map(|it| it as f64 / f64::from(1 << 20));
        match &self.refusal {
            Some(cause) => Some(format!("etcd refuses writes, so there is no failover: {cause}")),
            None => self
                .is_nearly_full()
                .then(|| format!("etcd is nearly full: it has used {size:.1} of {quota:.1} MiB")),
        }
    }
}

/// Reports and readings are latest-value cells, so a slow side skips values and nothing queues.
pub trait Coordinator {
    /// Records this run of the node, whose incarnation in `registration` is ignored. Returns the
    /// node with an incarnation higher than all before, and records that include it.
    async fn register(&mut self, registration: Registration) -> Result<(Node, Records)>;

    /// For a coordinator that does not carry the sizes in reports: the `workers` hear them from
    /// their peers.
    fn take_sizes_from(&mut self, _workers: Rc<Workers>) {}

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
