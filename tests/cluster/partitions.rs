//! Six nodes and three members of etcd, each on a host of its own, and links that fail.

use std::thread;
use std::time::Duration;

use fastrand::Rng;

use crate::harness::{Cluster, Deployment, Host, MIB, NODES, Network, seeded_rng, wait_until};
use crate::workload::{Load, Superseded};

/// Two leases: long enough for a node that would answer wrongly to do so.
const TEMPTATION: Duration = Duration::from_secs(2);

struct Site<'a> {
    network: &'a Network,
    cluster: Deployment,
    load: Load,
    rng: Rng,
}

/// Runs `faults` under load. Then the cluster must be whole, and have lost nothing.
fn survives(faults: impl FnOnce(&mut Site)) {
    Network::run(NODES + 3, |network| {
        let (hosts, etcd_hosts) = network.hosts.split_at(NODES);
        // Requests wait through the partitions, to show what they would be told afterwards.
        let cluster = Deployment::start_with(hosts, etcd_hosts, "", "--request-timeout 0");
        let mut rng = seeded_rng();
        let load = Load::start(&cluster, 4 * MIB, &mut rng);
        let mut site = Site { network, cluster, load, rng };
        faults(&mut site);
        site.load.finish(&site.cluster);
    });
}

impl Site<'_> {
    fn hosts(&self, nodes: &[usize]) -> Vec<Host> {
        nodes.iter().map(|&node| self.network.hosts[node]).collect()
    }

    fn controller(&self) -> usize {
        self.cluster.controller().unwrap()
    }

    fn any_node_but(&mut self, node: usize) -> usize {
        self.rng.choice(self.cluster.others(&[node])).unwrap()
    }

    /// After `cut`, the other nodes must go on without `nodes`, and the first of those must not
    /// answer from what it has.
    fn lose(&self, nodes: &[usize], cut: impl FnOnce(&Network)) {
        self.load.avoid(&self.cluster, nodes);
        let mut keys = Superseded::store(&self.cluster, nodes[0]);
        self.load.wait_whole(&self.cluster);
        cut(self.network);
        keys.change_and_ask(&mut self.cluster.client(self.cluster.others(nodes)[0]));
        self.load.advance();
        thread::sleep(TEMPTATION);
        self.network.heal();
        keys.check_answers();
        self.load.wait_healed(&self.cluster);
    }
}

#[test]
fn an_isolated_owner_never_answers_with_an_old_value() {
    survives(|site| {
        let owner = [site.any_node_but(site.controller())];
        site.lose(&owner, |network| network.isolate(&site.hosts(&owner)));

        // This one still reaches etcd, where it accuses all the others.
        let owner = [site.any_node_but(site.controller())];
        let (lone, rest) = (site.hosts(&owner), site.hosts(&site.cluster.others(&owner)));
        site.lose(&owner, |network| {
            network.block(&lone, &rest);
            network.block(&rest, &lone);
        });
    });
}

#[test]
fn a_minority_with_the_controller_and_etcds_leader_is_left_behind() {
    survives(|site| {
        let controller = site.controller();
        let nodes = [controller, site.any_node_but(controller)];
        let side = site.hosts(&[nodes[0], nodes[1], NODES + site.cluster.etcd.leader()]);
        site.lose(&nodes, |network| network.isolate(&side));
    });
}

/// Neither half can decode, so the controller must wait, whomever it suspects.
#[test]
fn an_even_split_loses_nothing() {
    survives(|site| {
        let half = site.rng.choose_multiple(0..NODES, NODES / 2);
        let witness = site.cluster.others(&half)[0];
        site.network.isolate(&site.hosts(&half));
        wait_until("the other half to be suspected", || {
            let suspects = site.cluster.status(witness).suspects();
            half.iter().all(|node| suspects.contains(node))
        });
        thread::sleep(TEMPTATION);
        site.network.heal();
    });
}

#[test]
fn one_way_links_lose_nothing() {
    survives(|site| {
        // The controller may drop either end.
        let ends = site.rng.choose_multiple(0..NODES, 2);
        let witness = site.cluster.others(&ends)[0];
        site.load.avoid(&site.cluster, &ends);
        site.network.block(&site.hosts(&ends[..1]), &site.hosts(&ends[1..]));
        wait_until("an end to be dropped", || site.cluster.client(witness).stats().is_settled(1));
        site.load.advance();
        site.network.heal();
        site.load.wait_healed(&site.cluster);

        // A node that hears nobody, though all hear it.
        let deaf = [site.rng.usize(..NODES)];
        site.lose(&deaf, |network| network.block(&network.hosts, &site.hosts(&deaf)));
    });
}

#[test]
fn killing_the_controller_or_etcds_leader_loses_nothing() {
    survives(|site| {
        let victims = [site.controller()];
        site.load.expect_deaths(&site.cluster, &victims);
        site.cluster.kill(&victims);
        site.load.advance();
        site.cluster.revive(&victims);
        site.load.wait_healed(&site.cluster);

        // Both at once, and one more node: the takeovers need two elections first.
        let (controller, leader) = (site.controller(), site.cluster.etcd.leader());
        let victims = [controller, site.any_node_but(controller)];
        site.load.expect_deaths(&site.cluster, &victims);
        site.load.wait_whole(&site.cluster);
        site.cluster.etcd.kill(leader);
        site.cluster.kill(&victims);
        site.load.advance();
        site.cluster.revive(&victims);
    });
}
