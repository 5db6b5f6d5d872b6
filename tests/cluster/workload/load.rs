//! All the traffic that a fault must not harm, and the checks that follow one.

use fastrand::Rng;

use super::{Misses, Model, Rivals, Writers};
use crate::harness::{Cluster, Fleet, Placement, wait_until};
use crate::history::Promise;

const ROUNDS: u64 = 20;

pub struct Load {
    /// Written before any fault, and never again.
    ballast: Model,
    /// Their nodes are spared, so they know the outcome of every write.
    writers: Writers,
    rivals: Rivals,
    placement: Placement,
}

impl Load {
    pub fn start(fleet: &Fleet, ballast_bytes: usize, rng: &mut Rng) -> Self {
        let placement = fleet.whole_status().placement();
        let mut ballast = Model::new(Misses::Forbidden);
        ballast.fill(&mut fleet.client(0), rng, ballast_bytes);
        let writers = Writers::start(fleet, &fleet.live_nodes(), Misses::Forbidden, rng);
        let load = Self { ballast, writers, rivals: Rivals::start(fleet, rng), placement };
        load.wait_healed(fleet);
        load
    }

    /// Call before `nodes` are cut off or paused.
    pub fn avoid(&self, fleet: &Fleet, nodes: &[usize]) {
        self.writers.move_to(fleet, &fleet.others(nodes));
    }

    /// Call before `nodes` are made to exit.
    pub fn expect_deaths(&self, fleet: &Fleet, nodes: &[usize]) {
        self.avoid(fleet, nodes);
        self.rivals.expect_deaths(nodes);
    }

    /// Call after a resize: healing ends in this placement from now on.
    pub fn accept_placement(&mut self, fleet: &Fleet) {
        self.placement = fleet.status(0).placement();
    }

    /// Waits for answers through the nodes that are not avoided.
    pub fn advance(&self) {
        self.writers.advance(ROUNDS);
    }

    /// Waits for answers through every node, and until the cluster is as it began.
    pub fn wait_healed(&self, fleet: &Fleet) {
        self.advance();
        self.rivals.advance(ROUNDS);
        self.rivals.expect_deaths(&[]);
        self.wait_whole(fleet);
    }

    /// Call right before as many failures as the code tolerates. A node that has stalled since
    /// the last look would be one more.
    pub fn wait_whole(&self, fleet: &Fleet) {
        wait_whole(fleet, &self.placement);
    }

    pub fn finish(mut self, cluster: &impl Cluster) {
        self.wait_healed(cluster);
        self.writers.finish(cluster);
        self.rivals.finish(Promise::Everything);
        self.ballast.verify(&mut cluster.client(0));
    }
}

/// Waits until every node agrees that all is settled, as in `placement`. Each must own items too,
/// since a view may still name the earlier run of a node that has just restarted.
pub fn wait_whole(fleet: &Fleet, placement: &Placement) {
    let mut clients = fleet.clients();
    assert_eq!(clients.len(), fleet.nodes.len(), "a node died on its own");
    wait_until("the cluster to be whole", || {
        let mut stats = clients.iter_mut().map(|client| client.stats());
        stats.all(|stats| stats.is_settled(2) && stats.number("curr_items") > 0) && {
            let status = fleet.status(0);
            status.suspects().is_empty() && status.placement() == *placement
        }
    });
}
