//! SIGKILL for more nodes than parity allows, while native clients write to the same keys.

use std::env;

use super::model::Writers;
use super::site::{Restartable, Site, WAIT};
use crate::harness::{Cluster, Deployment, Process, Server, Signal, seeded_rng, wait_until};

const OFTEN: &str = "--snapshot-interval 200ms";

#[test]
fn no_write_is_lost_to_kills_inside_a_snapshot_and_a_replay_on_local() {
    kill_inside_a_snapshot_and_a_replay::<Server>();
}

#[test]
fn no_write_is_lost_to_kills_inside_a_snapshot_and_a_replay_on_etcd() {
    kill_inside_a_snapshot_and_a_replay::<Deployment>();
}

fn kill_inside_a_snapshot_and_a_replay<C: Restartable>() {
    let mut site = Site::<C>::start(OFTEN);
    let writers = Writers::connect(site.addr(0));
    // Some writes are only in snapshots, and the later ones only in the logs.
    writers.write(2000);
    writers.clients.iter().for_each(|client| client.run(client.settle()));
    let finish = writers.start();
    writers.wait_for_writes(1000);
    wait_until("a snapshot in the making", || {
        if site.files("unfinished").is_empty() {
            return false;
        }
        site.nodes.iter().for_each(|node| node.pause());
        let is_caught = !site.files("unfinished").is_empty();
        site.nodes.iter().filter(|_| !is_caught).for_each(|node| node.signal(Signal::CONT));
        is_caught
    });
    site.cluster.crash();
    writers.ease_off();

    // One client's log is certain to be missing when the second kill comes.
    let paused = writers.clients[0].pause();
    site.restart(WAIT);
    wait_until("a replay", || site.total("replayed_writes") > 0);
    site.cluster.crash();
    drop(paused);

    site.restart(WAIT);
    finish();
    writers.check(site.addr(0));
    assert_eq!(site.files("unfinished").len(), 0);
}

#[test]
#[ignore = "long: make test-snapshots"]
fn no_write_is_lost_to_kills_at_random_moments_on_local() {
    kill_at_random::<Server>();
}

#[test]
#[ignore = "long: make test-snapshots"]
fn no_write_is_lost_to_kills_at_random_moments_on_etcd() {
    kill_at_random::<Deployment>();
}

/// From the second round on, the last restore may be at any stage too.
fn kill_at_random<C: Restartable>() {
    let rounds = env::var("XORCACHE_TEST_ROUNDS").map_or(8, |rounds| rounds.parse().unwrap());
    let (mut rng, flags) = (seeded_rng(), format!("{OFTEN} --replay-wait 500ms"));
    let mut site = Site::<C>::start(&flags);
    let writers = Writers::connect(site.addr(0));
    writers.write(1000);
    site.snapshot();
    for _ in 0..rounds {
        let finish = writers.start();
        writers.wait_for_writes(rng.u64(..3000));
        for _ in 0..rng.u8(1..3) {
            site.cluster.crash();
            writers.ease_off();
            site.restart(&flags);
            std::thread::sleep(std::time::Duration::from_millis(rng.u64(..1500)));
        }
        // Two more, so that substitutes take over restores, and then write the snapshots.
        let first = rng.usize(..5);
        let victims = if rng.bool() && site.total("cluster_rebuilding") == 0 {
            vec![first, first + 1]
        } else {
            vec![]
        };
        if site.status(0).is_serving() || site.controller().is_some() {
            site.kill(&victims);
            site.cluster.revive(&victims);
        }
        finish();
        writers.check(site.addr(0));
        site.wait_restored();
    }
}

#[test]
#[ignore = "long: make test-snapshots"]
fn a_snapshot_is_used_only_for_what_parity_cannot_rebuild() {
    let mut site = Site::<Server>::start(WAIT);
    let writers = Writers::connect(site.addr(0));
    let stock = |site: &Site<Server>, value: &str| {
        (0..200).for_each(|key| site.client(5).set(&format!("stock-{key}"), value.as_bytes()))
    };
    let count = |site: &Site<Server>, value: &str| {
        (0..200)
            .filter(|key| site.client(5).get(&format!("stock-{key}")).unwrap() == value.as_bytes())
            .count()
    };
    writers.write(1000);
    stock(&site, "saved");
    site.snapshot();
    stock(&site, "later");

    let finish = writers.start();
    site.kill(&[0, 1]);
    site.cluster.revive(&[0, 1]);
    site.wait_settled(2);
    assert_eq!((count(&site, "later"), writers.uncertain()), (200, 0));
    assert!(!site.log(0).contains("items of slots"), "a snapshot was read");

    site.kill(&[0, 1, 2]);
    site.cluster.revive(&[0, 1, 2]);
    site.wait_settled(2);
    site.wait_restored();
    writers.wait_for_writes(500);
    writers.ease_off();
    finish();
    writers.check(site.addr(0));
    let (saved, later) = (count(&site, "saved"), count(&site, "later"));
    assert!(saved > 0 && later > 0 && saved + later == 200, "{saved} and {later}");
    site.scrub();
}

#[test]
#[ignore = "long: make test-snapshots"]
fn a_restore_finds_the_snapshots_of_substitutes_and_of_nodes_that_are_gone() {
    let mut site = Site::<Server>::start(&format!("{OFTEN} --no-restart"));
    let writers = Writers::connect(site.addr(0));
    let finish = writers.start();
    Process::succeed(&format!("local resize 8 -p {}", site.addr(0).port()));
    writers.wait_for_writes(500);
    writers.ease_off();
    finish();
    assert_eq!(writers.uncertain(), 0);
    site.kill(&[1, 2]);
    writers.write(1000);
    writers.clients.iter().for_each(|client| client.run(client.settle()));
    writers.write(500);
    site.cluster.crash();

    site.restart(&format!("{WAIT} -t 2"));
    writers.check(site.addr(0));
    // Two of each of the new columns remain, and nothing of the old ones.
    site.wait_restored();
    (0..3).for_each(|_| site.snapshot());
    wait_until("old snapshots to go", || site.files("snapshot").len() == 2 * 6 * 2 * 4);
}

#[test]
#[ignore = "long: make test-snapshots"]
fn no_write_is_lost_to_a_kill_inside_a_resize() {
    let mut site = Site::<Deployment>::start(OFTEN);
    let writers = Writers::connect(site.addr(0));
    writers.write(2000);
    let finish = writers.start();
    let mut joiner = site.join(6);
    wait_until("slots to move", || site.status(0).moved("slots") > 200);
    joiner.signal(Signal::KILL);
    site.cluster.crash();
    joiner.wait_exit();

    // A column that has just taken slots on may not have heard from every client.
    site.restart(OFTEN);
    let _joiner = site.join(6);
    writers.wait_for_writes(3000);
    writers.ease_off();
    finish();
    writers.check(site.addr(0));
}
