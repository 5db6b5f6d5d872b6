//! etcd as the coordinator, through its JSON gateway.

mod access;
mod api;
mod client;
mod condition;
mod election;
#[cfg(test)]
mod load;
mod mirror;
mod news;
mod presence;
mod registry;
mod schema;
#[cfg(test)]
mod scratch;
mod snapshot;
#[cfg(test)]
mod tests;
mod trouble;

use std::convert::Infallible;
use std::future;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;

use super::coordinator::{Coordinator, Reading, confirm_interval, ensure_registered};
use super::orders::Order;
use super::worker::Workers;
use crate::cluster::{Node, Records, Registration, Report};
use crate::sys::process;
pub use access::{Access, Endpoint, Login};
pub use api::Member;
use api::Txn;
use condition::Monitor;
use election::Candidate;
use mirror::{Mirror, RETRY};
use presence::Presence;
pub use registry::Registry;
pub use schema::Definition;
use schema::Key;
use trouble::Trouble;

/// How often the sizes that the workers have heard are put into the records.
const SIZES_INTERVAL: Duration = Duration::from_millis(200);

/// One node's dealings with etcd.
pub struct Etcd<F> {
    mirror: Mirror,
    vet: F,
    node: Option<Node>,
    workers: Option<Rc<Workers>>,
}

impl<F: Fn(&Records) -> Result<()>> Etcd<F> {
    /// `vet` may refuse the cluster. If that is defined already, it does so before the node
    /// registers, which would end any running node of the same name.
    pub fn new(access: Access, cluster: &str, vet: F) -> Result<Etcd<F>> {
        Ok(Etcd { mirror: Mirror::new(access, cluster)?, vet, node: None, workers: None })
    }

    /// Registers if it has not yet. `None` while the cluster has no definition.
    async fn try_join(&mut self, registration: &Registration) -> Result<Option<(Node, Records)>> {
        loop {
            self.mirror.refresh().await?;
            let records = self.vetted_records()?;
            if let Some(node) = self.node {
                ensure_registered(node, self.mirror.snapshot().registration(node.id))?;
                return Ok(records.map(|records| (node, records)));
            }
            self.node = self.claim(registration).await?;
        }
    }

    /// `None` before `xorcache init`.
    fn vetted_records(&self) -> Result<Option<Records>> {
        let snapshot = self.mirror.snapshot();
        let records = snapshot.definition()?.map(|_| snapshot.records()).transpose()?;
        records.iter().try_for_each(&self.vet)?;
        Ok(records)
    }

    /// Writes the registration, unless another has been written since the last read.
    async fn claim(&self, registration: &Registration) -> Result<Option<Node>> {
        let (id, name) = (registration.node.id, &registration.name);
        let txn = {
            let snapshot = self.mirror.snapshot();
            let mut registration = registration.clone();
            if let Some(last @ Registration { name: other, .. }) = snapshot.registration(id) {
                ensure!(
                    other == name,
                    "the names {name:?} and {other:?} have one hash; use another"
                );
                registration.succeed(last, process::exists);
            }
            let path = snapshot.prefix.path(Key::Node(id));
            snapshot.if_unchanged([Key::Node(id)]).put(&path, &registration)
        };
        let revision = self.mirror.client.commit(txn).await?;
        Ok(revision.map(|incarnation| Node { id, incarnation }))
    }

    /// Passes each snapshot on. While the records are unusable, the last good ones stay,
    /// unconfirmed, just as if etcd were down.
    async fn relay(&self, node: Node, reading: &watch::Sender<Reading>) -> Result<Infallible> {
        let (mut snapshots, mut trouble) = (self.mirror.subscribe(), Trouble::default());
        loop {
            {
                let snapshot = snapshots.borrow_and_update();
                let records = snapshot.records_after(&reading.borrow().records);
                match records {
                    Ok(records) => {
                        trouble.end("the records in etcd are usable again");
                        reading.send_modify(|reading| {
                            (reading.records, reading.asked_us) = (records, snapshot.asked_us);
                            reading.controller = snapshot.controller();
                            reading.etcd.get_or_insert_default();
                        });
                    }
                    Err(error) => {
                        trouble.note(format!("{error:#}; no failover until it is mended"))
                    }
                }
                let is_erased = matches!(snapshot.definition(), Ok(None));
                let registration = snapshot.registration(node.id);
                ensure!(
                    !is_erased || registration.is_some(),
                    "the cluster's records are gone from etcd"
                );
                ensure_registered(node, registration)?;
            }
            snapshots.changed().await?;
        }
    }

    async fn copy_sizes(&self) -> Infallible {
        let Some(workers) = &self.workers else { return future::pending().await };
        loop {
            self.mirror.set_sizes(&workers.heard());
            sleep(SIZES_INTERVAL).await;
        }
    }

    async fn obey(&self, mut orders: mpsc::Receiver<Order>) -> Result<Infallible> {
        loop {
            let order = orders.recv().await.context("the control thread has stopped")?;
            let outcome =
                async { anyhow::Ok(self.mirror.client.commit(self.enact(order)?).await?) };
            if let Err(error) = outcome.await {
                tracing::warn!("cannot carry out the operator's order: {error:#}");
            }
        }
    }

    fn enact(&self, order: Order) -> Result<Txn> {
        let snapshot = self.mirror.snapshot();
        let (records, path) = (snapshot.records()?, |key| snapshot.prefix.path(key));
        if let Order::Shrink { .. } = order {
            ensure!(snapshot.knows_sizes(&records), "not every owner has said yet how full it is");
        }
        order.check(&records)?;
        let about = |node: Node| snapshot.if_unchanged([Key::Node(node.id), Key::Layout]);
        Ok(match order {
            Order::Drain(node) => about(node).put(&path(Key::Drain(node.id)), &node),
            Order::Remove(node) => snapshot.forget(node, about(node)),
            Order::Shrink { leaving, .. } => (snapshot.if_unchanged([Key::Layout]))
                .put(&path(Key::Layout), &records.layout.without(&leaving)),
            Order::Launch(_) => bail!("only `xorcache local` starts nodes; use `xorcache serve`"),
        })
    }
}

impl<F: Fn(&Records) -> Result<()>> Coordinator for Etcd<F> {
    async fn register(&mut self, registration: Registration) -> Result<(Node, Records)> {
        let mut trouble = Trouble::default();
        loop {
            match self.try_join(&registration).await {
                Ok(Some(joined)) => return Ok(joined),
                Ok(None) => trouble.note(format!(
                    "waiting for `xorcache init`: etcd has no definition under {}",
                    self.mirror.prefix.as_str(),
                )),
                Err(error) => match error.downcast_ref() {
                    Some(client::Error::Unreachable(_)) => {
                        trouble.note(format!("waiting: {error}"))
                    }
                    _ => return Err(error),
                },
            }
            sleep(RETRY).await;
        }
    }

    fn take_sizes_from(&mut self, workers: Rc<Workers>) {
        self.workers = Some(workers);
    }

    async fn follow(
        self,
        report: watch::Receiver<Option<Report>>,
        orders: mpsc::Receiver<Order>,
        reading: &watch::Sender<Reading>,
    ) -> Result<Infallible> {
        let node = self.node.context("not registered")?;
        let interval = confirm_interval(&reading.borrow().records.spec);
        let presence = Presence::new(&self.mirror, node);
        let candidate = Candidate::new(&self.mirror, &presence, node);
        tokio::select! {
            failed = self.mirror.run(interval) => failed,
            failed = self.relay(node, reading) => failed,
            failed = self.obey(orders) => failed,
            failed = presence.run(report, reading.subscribe()) => failed,
            never = self.copy_sizes() => Ok(never),
            never = Monitor::new(&self.mirror.client).run(reading) => Ok(never),
            failed = candidate.run(reading.subscribe()) => failed,
        }
    }
}
