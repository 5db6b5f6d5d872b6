//! Growing and shrinking under load, under both coordinators.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use crate::harness::{
    Client, Cluster, Deployment, Fleet, MIB, NODES, Sandbox, Server, Signal, fails, logs,
    seeded_rng, succeeds, wait_served, wait_until, xorcache,
};
use crate::workload::Load;

/// How many resizes get a try at timing their kills.
const ATTEMPTS: usize = 5;
const SLOTS: u64 = 16_384;
/// Enough that chance alone keeps every node well within a tenth of the mean.
const SMALL_ITEMS: usize = 20_000;

fn fill_with_small_items(mut client: Client, count: usize, len: usize) {
    let value = "x".repeat(len);
    let set = |key| format!("set small-{key} 0 0 {len} noreply\r\n{value}\r\n");
    client.send((0..count).map(set).collect::<String>().as_bytes());
    client.stats();
}

fn check_small_items(mut client: Client) {
    let get = |key| format!("mg small-{key} s\r\n");
    for keys in Vec::from_iter(0..SMALL_ITEMS).chunks(500) {
        client.send(keys.iter().map(get).collect::<String>().as_bytes());
        keys.iter().for_each(|key| assert_eq!(client.read_line(), "HD s100", "small-{key}"));
    }
}

/// Checks the last resize, which went from `before` nodes to those seated now.
fn check_balance(fleet: &Fleet, sandbox: &Sandbox, before: usize) {
    let status = fleet.status(0);
    let (seated, slots) = (status.seated(), status.moved("slots"));
    let least = SLOTS * before.abs_diff(seated.len()) as u64 / before.max(seated.len()) as u64;
    assert!((least * 99..=least * 120).contains(&(slots * 100)), "moved {slots}, not {least}");
    assert!(status.moved("slot_bytes") > slots * 100 && status.moved("shard_bytes") > 0);

    let items = |&node| Client::connect(sandbox.addr(node)).stats().number("curr_items");
    let items: Vec<_> = seated.iter().map(items).collect();
    let mean = items.iter().sum::<u64>() / items.len() as u64;
    assert!(items.iter().all(|count| count.abs_diff(mean) * 10 <= mean), "{items:?}");

    let mut client = fleet.client(0);
    client.send(b"config get cluster\r\n");
    let listed = client.read_until("END\r\n");
    assert_eq!(listed.matches('|').count(), 2 * seated.len(), "discovery says {listed}");
}

/// Runs `resize` while every reading of the status must show full redundancy.
fn at_full_redundancy(fleet: &Fleet, resize: impl FnOnce() -> String) -> String {
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let mut client = fleet.client(0);
        let is_over = &is_over;
        scope.spawn(move || {
            wait_until("the resize", || {
                assert_eq!(client.stats().number("cluster_tolerates"), 2);
                is_over.load(SeqCst)
            });
        });
        let output = resize();
        is_over.store(true, SeqCst);
        output
    })
}

#[test]
fn a_local_cluster_goes_to_eight_nodes_back_to_six_and_to_seven() {
    // Sixteen workers share the cores, and none may be suspected.
    let (cluster, mut rng) = (Server::launch("-t 2 --lease 2500ms"), seeded_rng());
    let resize =
        |rest: &str| xorcache(&format!("local resize {rest} -p {}", cluster.addr(0).port()));
    fill_with_small_items(cluster.client(0), SMALL_ITEMS, 100);
    let mut load = Load::start(&cluster, 4 * MIB, &mut rng);

    let outline = succeeds(resize("8 --dry-run"));
    assert!(outline.contains("open group 12 on ") && outline.contains("4096 of the 16384 slots"));
    fails(resize("5"), 1, "rdp:4+2 needs at least 6 nodes, not 5");
    assert_eq!(cluster.status(0).seated().len(), NODES);

    for (before, after) in [(6, 8), (8, 6), (6, 7)] {
        let output = at_full_redundancy(&cluster, || succeeds(resize(&after.to_string())));
        assert!(output.contains(&format!("{before} -> {after} nodes: moved ")), "{output}");
        assert_eq!(cluster.status(0).seated(), Vec::from_iter(0..after));
        check_balance(&cluster, &cluster.sandbox, before);
        load.advance();
    }
    load.accept_placement(&cluster);
    cluster.scrub();
    load.finish(&cluster);
    check_small_items(Client::connect(cluster.sandbox.addr(6)));
}

#[test]
fn a_resize_on_etcd_outlives_a_source_a_target_and_its_controller() {
    let (mut cluster, mut rng) = (Deployment::launch(""), seeded_rng());
    fill_with_small_items(cluster.client(0), SMALL_ITEMS, 100);
    let mut load = Load::start(&cluster, 8 * MIB, &mut rng);
    let was_caught = (0..ATTEMPTS).any(|_| grow_and_shrink_with_kills(&mut cluster, &load));
    assert!(was_caught, "never caught both resizes with slots on the move");
    load.accept_placement(&cluster);
    cluster.scrub();
    load.finish(&cluster);
    check_small_items(cluster.client(0));
}

/// False if a kill came after the last slot had moved.
fn grow_and_shrink_with_kills(cluster: &mut Deployment, load: &Load) -> bool {
    let controller = cluster.controller().unwrap();
    let (source, witness) = ((controller + 1) % NODES, (controller + 2) % NODES);
    let is_moving =
        |cluster: &Deployment| cluster.status(witness).activity() == Some("moving slots");
    let wait_moving = |cluster: &Deployment, nodes| {
        wait_until("slots to move", || {
            let status = cluster.status(witness);
            status.has_come_to_slots(nodes) && status.tolerates() == 2
        });
    };
    let wait_over = |cluster: &Deployment| {
        wait_until("the resize to end", || {
            (0..NODES)
                .map(|node| cluster.status(node))
                .all(|it| it.is_whole() && it.activity().is_none())
        });
    };

    load.expect_deaths(cluster, &[controller, source]);
    let mut target = cluster.join(NODES);
    wait_moving(cluster, NODES + 1);
    target.signal(Signal::KILL);
    cluster.kill(&[source]);
    let mut was_caught = is_moving(cluster);
    target.wait_exit();
    load.advance();
    target = cluster.join(NODES);
    cluster.revive(&[source]);
    wait_served(cluster.sandbox.addr(NODES));
    wait_over(cluster);
    check_balance(cluster, &cluster.sandbox, NODES);

    let removal = xorcache(&format!("remove node-{NODES} {}", cluster.admin_flags()));
    wait_moving(cluster, NODES);
    cluster.kill(&[controller]);
    was_caught &= is_moving(cluster);
    load.advance();
    cluster.revive(&[controller]);
    assert!(succeeds(removal).ends_with(&format!("removed node-{NODES}\n")));
    logs(&target, "removed from the cluster");
    succeeds(target);
    wait_over(cluster);
    check_balance(cluster, &cluster.sandbox, NODES + 1);
    was_caught
}

#[test]
fn a_shrink_that_would_evict_is_refused_with_the_figures_unless_told_to() {
    let cluster = Server::cluster(3, "--code copies:2 -m 8");
    let resize =
        |rest: &str| xorcache(&format!("local resize {rest} -p {}", cluster.addr(0).port()));
    fill_with_small_items(cluster.client(0), 10_000, 1000);
    wait_until("the nodes to report their use", || resize("2 --dry-run").wait_exit() == Some(1));
    fails(resize("2"), 1, "and 2 nodes would have room for 7.0 MiB; --evict goes ahead");
    assert_eq!(cluster.status(0).seated(), [0, 1, 2]);

    assert!(succeeds(resize("2 --evict")).ends_with("removed node-2\n"));
    let items: u64 = (0..2).map(|node| cluster.client(node).stats().number("curr_items")).sum();
    assert!((6000..10_000).contains(&items), "{items}");
}
