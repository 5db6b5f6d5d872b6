//! What `xorcache init` reads and writes.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::time::sleep;

use super::Access;
use super::api::Txn;
use super::client::{self, Client};
use super::mirror::{Mirror, RETRY};
use super::schema::{Definition, FORMAT, Key};
use crate::cluster::{Layout, Registration, Spec};

/// Long enough for etcd to elect a leader.
const PATIENCE: Duration = Duration::from_secs(5);

/// One cluster's place in etcd, for a command that is not a node.
pub struct Registry(Mirror);

impl Registry {
    pub fn new(access: Access, cluster: &str) -> Result<Registry> {
        Ok(Registry(Mirror::new(Client::new(access)?, cluster)))
    }

    /// The definition, if there is one yet, and the nodes that have registered.
    pub async fn read(&self) -> Result<(Option<Definition>, Vec<Registration>)> {
        let start = Instant::now();
        while let Err(error) = self.0.refresh().await {
            let may_pass = matches!(error.downcast_ref(), Some(client::Error::Unreachable(_)));
            if !may_pass || start.elapsed() > PATIENCE {
                return Err(error);
            }
            sleep(RETRY).await;
        }
        let snapshot = self.0.snapshot();
        Ok((snapshot.definition()?.cloned(), snapshot.registrations().cloned().collect()))
    }

    /// False if the cluster has a definition already.
    pub async fn define(&self, spec: &Spec, layout: &Layout) -> Result<bool> {
        let Mirror { client, prefix, .. } = &self.0;
        let definition =
            Definition { format: FORMAT, spec: spec.clone(), founders: layout.seats.clone() };
        let txn = (Txn::default().expect(&prefix.path(Key::Definition), 0))
            .put(&prefix.path(Key::Definition), &definition)
            .put(&prefix.path(Key::Layout), layout);
        Ok(client.commit(txn).await?.is_some())
    }
}
