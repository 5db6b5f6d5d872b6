//! What `xorcache init` and `xorcache doctor` read and write.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::time::sleep;

use super::Access;
use super::api::{Member, Txn};
use super::client;
use super::condition::Monitor;
use super::mirror::{Mirror, RETRY};
use super::schema::{Definition, FORMAT, Key};
use crate::cluster::{Layout, Registration, Spec};
use crate::server::Condition;

/// Long enough for etcd to elect a leader.
const PATIENCE: Duration = Duration::from_secs(5);

/// One cluster's place in etcd, for a command that is not a node.
pub struct Registry(Mirror);

impl Registry {
    pub fn new(access: Access, cluster: &str) -> Result<Registry> {
        Ok(Registry(Mirror::new(access, cluster)?))
    }

    /// The definition, if there is one yet, and the nodes that have registered.
    pub async fn read(&self) -> Result<(Option<Definition>, Vec<Registration>)> {
        patiently(async || self.0.refresh().await).await?;
        let snapshot = self.0.snapshot();
        Ok((snapshot.definition()?.cloned(), snapshot.registrations().cloned().collect()))
    }

    /// Whether etcd would take a write, and how full it is. It changes nothing.
    pub async fn condition(&self) -> Result<Condition> {
        patiently(async || Ok(Monitor::new(&self.0.client).check().await?.clone())).await
    }

    pub async fn members(&self) -> Result<Vec<Member>> {
        patiently(async || Ok(self.0.client.members().await?)).await
    }

    /// False if the cluster has a definition already, perhaps by a try whose answer was lost.
    pub async fn define(&self, spec: &Spec, layout: &Layout) -> Result<bool> {
        let Mirror { client, prefix, .. } = &self.0;
        let definition =
            Definition { format: FORMAT, spec: spec.clone(), founders: layout.seats.clone() };
        let txn = || {
            (Txn::default().expect(&prefix.path(Key::Definition), 0))
                .put(&prefix.path(Key::Definition), &definition)
                .put(&prefix.path(Key::Layout), layout)
        };
        patiently(async || Ok(client.commit(txn()).await?.is_some())).await
    }
}

async fn patiently<T>(attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt().await {
            Err(error) if may_pass(&error) && start.elapsed() < PATIENCE => sleep(RETRY).await,
            result => return result,
        }
    }
}

fn may_pass(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(client::Error::Unreachable(_)))
}
