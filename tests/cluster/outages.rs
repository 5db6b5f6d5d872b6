//! Faults that only a cluster on etcd can have.

use std::thread;
use std::time::Duration;

use crate::harness::{Cluster, Deployment, MIB, NODES, seeded_rng, wait_until};
use crate::workload::Load;

#[test]
fn a_healthy_cluster_serves_without_etcd_and_heals_once_it_is_back() {
    let mut cluster = Deployment::launch_with("--give-up-after 4s", "--request-timeout 0");
    let mut rng = seeded_rng();
    let load = Load::start(&cluster, 4 * MIB, &mut rng);
    cluster.etcd.kill(0);
    // Past half of that time, nodes no longer trust their last reading of the views.
    for _ in 0..5 {
        thread::sleep(Duration::from_secs(1));
        load.advance();
    }

    // This failure has to wait for a controller.
    let victims = [rng.usize(..NODES)];
    load.expect_deaths(&cluster, &victims);
    cluster.kill(&victims);
    cluster.etcd.restart(&[0]);
    load.advance();
    cluster.revive(&victims);
    load.finish(&cluster);
}

#[test]
fn a_node_with_the_wrong_secret_is_named_and_harms_nothing() {
    let (mut cluster, mut rng) = (Deployment::launch(""), seeded_rng());
    let load = Load::start(&cluster, 4 * MIB, &mut rng);
    let stranger = [rng.usize(..NODES)];
    load.expect_deaths(&cluster, &stranger);
    cluster.kill(&stranger);
    cluster.revive_with(&stranger, "a secret that was meant for some other cluster");
    wait_until("every node to log the cause", || {
        (0..NODES).all(|node| cluster.log(node).contains("cluster secret differs"))
    });
    load.advance();

    cluster.kill(&stranger);
    cluster.revive(&stranger);
    load.finish(&cluster);
}
