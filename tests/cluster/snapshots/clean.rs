//! A clean stop and start keeps all that stock clients wrote.

use std::io::Write;
use std::thread;

use super::site::{Restartable, Site};
use crate::harness::{Client, Deployment, Item, MIB, Request, Server, Signal, logs, wait_until};

/// A restore that waited for clients' logs would not end in time.
const NO_WAITING: &str = "--replay-wait 10m";
const KEYS: usize = 500;

#[test]
fn a_local_cluster_comes_back_whole_with_other_workers() {
    stop_and_start(&format!("{NO_WAITING} -t 2"), <Server as Restartable>::stop);
}

/// The signal often overtakes the new view on its way to the nodes.
#[test]
#[ignore = "long: make test-snapshots"]
fn a_local_cluster_comes_back_whole_after_a_stop_inside_a_hand_back() {
    for _ in 0..10 {
        stop_and_start(NO_WAITING, |cluster: &mut Server| {
            cluster.nodes[5].pause();
            wait_until("the takeovers", || cluster.client(0).stats().is_settled(1));
            cluster.nodes[5].signal(Signal::CONT);
            logs(&cluster.process, "node-5 is handed column");
            cluster.stop();
        });
    }
}

#[test]
#[ignore = "long: make test-snapshots"]
fn a_cluster_on_etcd_comes_back_whole_after_sigterm() {
    stop_and_start("", <Deployment as Restartable>::stop);
}

#[test]
#[ignore = "long: make test-snapshots"]
fn a_cluster_on_etcd_comes_back_whole_after_sigterm_for_one_node_at_a_time() {
    stop_and_start("", |cluster: &mut Deployment| {
        for node in (0..6).rev() {
            cluster.nodes[node].signal(Signal::TERM);
            cluster.wait_exited(&[node]);
        }
    });
}

#[test]
#[ignore = "long: make test-snapshots"]
fn a_cluster_on_etcd_comes_back_whole_after_sigusr1() {
    stop_and_start("", |cluster: &mut Deployment| {
        cluster.nodes.iter().for_each(|node| node.signal(Signal::USR1));
        cluster.wait_exited(&super::site::ALL);
    });
}

/// Others go on writing the columns that a node has handed over, so its files cannot vouch for them.
#[test]
fn only_a_stop_without_a_hand_over_counts_as_clean() {
    let site = Site::<Deployment>::start("");
    site.wait_restored();
    for (node, signal, is_clean) in [(5, Signal::TERM, false), (4, Signal::USR1, true)] {
        assert!(!site.has_stopped_cleanly(node));
        site.nodes[node].signal(signal);
        site.wait_exited(&[node]);
        assert_eq!(site.has_stopped_cleanly(node), is_clean, "after {signal:?}");
    }
}

fn stop_and_start<C: Restartable>(flags: &str, stop: impl FnOnce(&mut C)) {
    let mut site = Site::<C>::start("");
    let mut client = site.client(0);
    client.set("deleted", b"v");
    site.snapshot();
    client.expect(Request::line("delete deleted"), "DELETED");
    let before = fill(&mut client);
    let ttl = ttl_secs(&mut client);

    // Writes go on until the end. Each that is acknowledged must be kept.
    let writer = thread::spawn(move || {
        let mut is_stored = |at: &usize| {
            client.socket().write_all(format!("set late-{at} 0 0 1\r\nv\r\n").as_bytes()).is_ok()
                && client.try_read_reply().is_ok_and(|reply| reply.is("STORED"))
        };
        (0..).take_while(&mut is_stored).count()
    });
    wait_until("a late write", || site.client(1).get("late-20").is_some());
    stop(&mut site.cluster);
    let acknowledged = writer.join().unwrap();

    site.restart(flags);
    site.wait_restored();
    let mut client = site.client(3);
    assert!(read(&mut client) == before, "the items differ");
    assert!((ttl - 120..=ttl).contains(&ttl_secs(&mut client)));
    assert_eq!((client.get("deleted"), client.get("expired")), (None, None));
    let late = client.pipeline((0..acknowledged).map(|at| Request::line(format!("get late-{at}"))));
    assert_eq!(late.into_iter().filter_map(|reply| reply.into_item()).count(), acknowledged);
    site.wait_settled(2);
    site.scrub();
}

fn fill(client: &mut Client) -> Vec<Item> {
    let set = |key: usize| {
        let value = vec![key as u8; if key % 200 == 7 { MIB } else { key }];
        Request::with_data(format!("set key-{key} {key} 3600 {}", value.len()), &value)
    };
    assert!(client.pipeline((1..KEYS).map(set)).iter().all(|reply| reply.is("STORED")));
    client.expect(Request::with_data("ms key-0 1 E42", b"v"), "HD");
    client.expect(Request::with_data("set expired 0 -1 1", b"v"), "STORED");
    read(client)
}

/// With their flags and CAS tokens.
fn read(client: &mut Client) -> Vec<Item> {
    let replies = client.pipeline((0..KEYS).map(|key| Request::line(format!("gets key-{key}"))));
    replies.into_iter().map(|reply| reply.into_item().expect("a hit")).collect()
}

fn ttl_secs(client: &mut Client) -> u64 {
    client.send(b"mg key-1 t\r\n");
    client.read_line().strip_prefix("HD t").unwrap().parse().unwrap()
}
