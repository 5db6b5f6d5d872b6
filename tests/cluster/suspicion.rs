//! Accusations and registrations that must cost the cluster nothing.

use std::thread;
use std::time::Duration;

use crate::harness::{
    Client, Cluster, Deployment, Fleet, Host, NODES, Network, Nodes, Process, Request, Signal,
    seeded_rng, wait_until,
};

const KEYS: usize = 200;
const GIVE_UP_AFTER: Duration = Duration::from_secs(4);
const GIVING_UP_SOON: &str = "--give-up-after 4s";

fn keys() -> impl Iterator<Item = String> {
    (0..KEYS).map(|key| format!("key-{key}"))
}

fn store(client: &mut Client) {
    keys().for_each(|key| client.set(&key, key.as_bytes()));
}

#[track_caller]
fn check(client: &mut Client) {
    let kept = keys().filter(|key| client.get(key).as_deref() == Some(key.as_bytes()));
    assert_eq!(kept.count(), KEYS, "keys were lost");
}

/// Waits until `witness` sees that `nodes` are accused, and then for longer than the controller would.
fn outlast_the_controller(
    fleet: &Fleet,
    witness: usize,
    nodes: impl Iterator<Item = usize> + Clone,
) {
    wait_until("the accusations", || {
        let suspects = fleet.status(witness).suspects();
        nodes.clone().all(|node| suspects.contains(&node))
    });
    thread::sleep(GIVE_UP_AFTER + Duration::from_secs(2));
}

#[test]
fn strangers_do_not_outvote_a_healthy_cluster() {
    let cluster = Deployment::launch(GIVING_UP_SOON);
    store(&mut cluster.client(0));
    let placement = cluster.whole_status().placement();
    let stranger = |node| cluster.serve_with(node, "the secret of another cluster", "--spare");
    let _strangers = Nodes::from_iter((NODES..=2 * NODES).map(stranger));
    outlast_the_controller(&cluster, 0, 0..NODES);
    assert_eq!(cluster.whole_status().placement(), placement);
    check(&mut cluster.client(0));
}

#[test]
fn a_partition_between_two_pods_costs_neither_its_data() {
    Network::run(5, |network| {
        let (hosts, etcd_hosts) = network.hosts.split_at(4);
        let flags = format!("--code copies:2 -m 16 {GIVING_UP_SOON}");
        let cluster = Deployment::start_on(hosts, etcd_hosts, &flags);
        store(&mut cluster.client(0));
        let placement = cluster.whole_status().placement();
        network.isolate(&hosts[2..]);
        outlast_the_controller(&cluster, 0, 2..4);
        network.heal();
        wait_until("the pods to hear each other", || cluster.status(0).suspects().is_empty());
        assert_eq!(cluster.whole_status().placement(), placement);
        check(&mut cluster.client(0));
    });
}

/// Nobody can tell a dead pod from one behind a partition, but the operator may know.
#[test]
fn a_pod_that_is_dead_as_a_whole_can_be_removed() {
    let flags = format!("--code copies:2 -m 16 {GIVING_UP_SOON}");
    let cluster = Deployment::start_on(&[Host::LOOPBACK; 4], &[Host::LOOPBACK], &flags);
    cluster.whole_status();
    cluster.kill(&[2, 3]);
    wait_until("their reports to lapse", || {
        cluster.etcd.ctl("get --prefix --keys-only /xorcache/test/reports/").matches('/').count()
            == 8
    });
    wait_until("the accusations", || cluster.status(0).suspects().len() == 2);
    Process::succeed(&format!("remove node-2 node-3 {}", cluster.admin_flags()));
    assert_eq!(cluster.whole_status().seated(), [0, 1]);
    store(&mut cluster.client(0));
    check(&mut cluster.client(1));
}

#[test]
fn nodes_that_come_back_from_an_outage_keep_their_shards() {
    let (cluster, mut rng) = (Deployment::launch(""), seeded_rng());
    store(&mut cluster.client(0));
    let placement = cluster.whole_status().placement();
    let mut nodes = Vec::from_iter(0..NODES);
    rng.shuffle(&mut nodes);
    let (paused, witness) = (&nodes[..3], nodes[3]);
    let epochs = cluster.status(witness).epochs();
    paused.iter().for_each(|&node| cluster.nodes[node].pause());
    wait_until("the accusations", || cluster.status(witness).suspects().len() == 3);
    thread::sleep(Duration::from_secs(1));
    for &node in paused {
        cluster.nodes[node].signal(Signal::CONT);
        thread::sleep(Duration::from_millis(200));
    }
    wait_until("all to be heard again", || cluster.status(witness).suspects().is_empty());
    assert_eq!(cluster.status(witness).epochs(), epochs, "a view has changed");
    assert_eq!(cluster.whole_status().placement(), placement);
    cluster.kill(&nodes[4..5]);
    check(&mut cluster.client(witness));
}

/// The old process has no followers left, so only the fence keeps it from answering.
fn a_replaced_process_gives_no_old_value(code: &str, nodes: usize) {
    Network::run(nodes + 2, |network| {
        let (hosts, twin_host, etcd_host) =
            (&network.hosts[..nodes], network.hosts[nodes], network.hosts[nodes + 1]);
        let flags = format!("--code {code} --groups 1 -m 16 --give-up-after 10s");
        let cluster = Deployment::start_on(hosts, &[etcd_host], &flags);
        let status = cluster.whole_status();
        let (key, mut old) =
            (keys().find(|key| status.owner(key) == 0).unwrap(), cluster.client(0));
        old.set(&key, b"old");
        cluster.kill(&[nodes - 2, nodes - 1]);
        cluster.wait_settled(0);
        old.set(&key, b"old");

        network.isolate(&hosts[..1]);
        let (_twin, address) = cluster.start_twin(0, twin_host);
        let mut new = Client::connect(address);
        wait_until("the column to restart", || new.call(Request::set(&key, b"new")).is("STORED"));
        old.send(format!("get {key}\r\n").as_bytes());
        // An answer from what it has would come at once. Once it reaches etcd, it exits.
        thread::sleep(Duration::from_millis(500));
        network.heal();
        let answer = old.try_read_reply().ok().filter(|reply| !reply.is_error());
        assert!(answer.and_then(|reply| reply.into_item()).is_none(), "it gave the old value");
    });
}

#[test]
fn a_second_process_under_an_owners_name_waits_out_the_first() {
    a_replaced_process_gives_no_old_value("rdp:4+2", 6);
}

#[test]
fn a_second_process_under_the_last_survivors_name_waits_out_the_first() {
    a_replaced_process_gives_no_old_value("copies:3", 3);
}

/// Were the exits not witnessed, the columns would stay fenced for five minutes.
#[test]
fn a_cluster_that_restarts_on_its_hosts_waits_for_no_fence() {
    let flags = "--code copies:2 -m 16 --give-up-after 10m";
    let mut cluster = Deployment::start_on(&[Host::LOOPBACK; 2], &[Host::LOOPBACK], flags);
    cluster.kill(&[0, 1]);
    cluster.revive(&[0, 1]);
    wait_until("the columns to be given up", || cluster.status(0).columns_lost() > 0);
    cluster.whole_status();
    store(&mut cluster.client(0));
}
