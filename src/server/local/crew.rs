//! The keepers of a local cluster's nodes, and the starting of further ones.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::rc::Rc;

use anyhow::Result;
use tokio::task::JoinSet;

use super::channel::Launch;
use super::keeper::Keeper;
use super::supervisor::Cluster;
use crate::cluster::NodeId;
use crate::server::Config;

pub struct Crew {
    cluster: Rc<Cluster>,
    verbosity: u8,
    /// Each gives its node's name when that is gone for good.
    keepers: JoinSet<Result<String>>,
    kept: BTreeSet<String>,
}

impl Crew {
    pub fn new(cluster: Rc<Cluster>, verbosity: u8) -> Crew {
        Crew { cluster, verbosity, keepers: JoinSet::new(), kept: BTreeSet::new() }
    }

    /// Gives the node's pid.
    pub fn start(&mut self, config: Config) -> Result<u32> {
        let (name, cluster) = (config.name.clone(), self.cluster.clone());
        let keeper = Keeper::start(Launch { config, verbosity: self.verbosity })?;
        let pid = keeper.pid();
        self.kept.insert(name.clone());
        self.keepers.spawn_local(async move { keeper.run(cluster).await.map(|()| name) });
        Ok(pid)
    }

    /// Starts the nodes of `reserve` that an operator asks for, until a keeper fails.
    pub async fn tend(
        &mut self,
        reserve: &[Config],
        on_joined: impl Fn(&Config),
    ) -> Result<Infallible> {
        let (mut wanted, mut records) = (self.cluster.wanted.subscribe(), self.cluster.records());
        let (mut due, mut starting) = (Vec::<&Config>::new(), Vec::<&Config>::new());
        loop {
            tokio::select! {
                Some(ended) = self.keepers.join_next() => {
                    let name = ended??;
                    starting.retain(|config| config.name != name);
                    self.kept.remove(&name);
                }
                changed = wanted.changed() => {
                    changed?;
                    due = reserve.iter().filter(|it| wanted.borrow().contains(&it.name)).collect();
                }
                changed = records.changed(), if !starting.is_empty() => changed?,
            }
            let has_joined = |config: &Config| !self.cluster.is_removed(NodeId::of(&config.name));
            starting.extract_if(.., |config| has_joined(config)).for_each(&on_joined);
            due.retain(|config| {
                !has_joined(config) && !starting.iter().any(|it| it.name == config.name)
            });
            // A node that was removed a moment ago may still have the ports.
            for config in Vec::from_iter(due.extract_if(.., |it| !self.kept.contains(&it.name))) {
                match self.start(config.clone()) {
                    Ok(pid) => tracing::info!("started {} as pid {pid}", config.name),
                    Err(error) => tracing::error!("{}: {error:#}", config.name),
                }
                starting.push(config);
            }
        }
    }

    /// Waits until every node has ended by itself, and fails if any did so in failure.
    pub async fn outlast(&mut self) -> Result<()> {
        let mut result = Ok(());
        while let Some(ended) = self.keepers.join_next().await {
            result = result.and(ended?.map(drop));
        }
        result
    }

    pub async fn join(self) {
        self.keepers.join_all().await;
    }
}
