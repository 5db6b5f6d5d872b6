//! A full cache through a failure and a shrink, with and without `-M`.

use crate::harness::{Client, MIB, Request, Server, succeeds, wait_until, xorcache};

/// A value that tells which key it belongs to.
fn value_of(key: &str, len: usize) -> Vec<u8> {
    key.bytes().cycle().take(len).collect()
}

/// Sets the keys, and gives those that there was room for.
fn fill(client: &mut Client, keys: &[String], len: usize) -> Vec<String> {
    let mut stored = Vec::new();
    for keys in keys.chunks(MIB / len) {
        let replies = client.pipeline(keys.iter().map(|it| Request::set(it, &value_of(it, len))));
        let pairs = keys.iter().zip(replies).filter(|(_, reply)| reply.is("STORED"));
        stored.extend(pairs.map(|(key, _)| key.clone()));
    }
    stored
}

#[track_caller]
fn check(client: &mut Client, keys: &[String], len: usize) {
    let lost: Vec<_> = keys.iter().filter(|it| client.get(it) != Some(value_of(it, len))).collect();
    assert!(lost.is_empty(), "{} of {} items are lost: {lost:?}", lost.len(), keys.len());
}

fn delete<'a>(client: &mut Client, keys: impl IntoIterator<Item = &'a String>) {
    keys.into_iter()
        .for_each(|key| client.expect(Request::line(format!("delete {key}")), "DELETED"));
}

#[test]
fn a_shrink_that_may_not_evict_waits_for_room_and_keeps_every_item() {
    // The items fit on six nodes in all, but chance gives some columns more than their share.
    const LEN: usize = 62_500;
    let cluster = Server::cluster(7, "-t 1 -M -m 16 --lease 1500ms");
    let mut client = cluster.client(0);
    let keys = fill(&mut client, &Vec::from_iter((0..860).map(|it| format!("key-{it}"))), LEN);

    let resize = xorcache(&format!("local resize 6 -p {}", cluster.addr(0).port()));
    wait_until("the shrink to wait or end", || {
        resize.has_exited() || resize.stdout().contains("waiting for room")
    });
    check(&mut client, &keys, LEN);
    assert!(cluster.status(0).activity().is_some_and(|it| it.starts_with("waiting for room")));

    let (kept, deleted) = keys.split_at(keys.len() / 2);
    delete(&mut client, deleted);
    assert!(succeeds(resize).ends_with("removed node-6\n"));
    check(&mut client, kept, LEN);
    assert!(deleted.iter().all(|key| client.get(key).is_none()), "a deleted item is back");
}

const SMALL_LEN: usize = 4096;

/// Fills the cache, makes holes in the upper half of node 0's column, and kills that node. At this
/// recovery rate the sweep takes minutes to reach them. Gives that column's keys: those that were
/// stored and not deleted, and some new ones.
fn full_and_rebuilding(flags: &str) -> (Server, Vec<String>, Vec<String>) {
    let flags =
        format!("--no-restart -t 1 --groups 1 -m 16 --recovery-rate 64k --lease 2s {flags}");
    let cluster = Server::cluster(6, &flags);
    let (status, mut client) = (cluster.whole_status(), cluster.client(1));
    let mut keys = (0..).map(|it| format!("key-{it:06}"));
    let first = Vec::from_iter(keys.by_ref().take(4 * 16 * MIB / SMALL_LEN));
    let mut stored = fill(&mut client, &first, SMALL_LEN);
    stored.retain(|key| status.owner(key) == 0);
    let upper = stored[2000..].iter().step_by(35).filter(|key| client.get(key).is_some());
    let holes = Vec::from_iter(upper.take(40).cloned());
    delete(&mut client, &holes);
    stored.retain(|key| !holes.contains(key));
    cluster.kill(&[0]);
    (cluster, stored, keys.filter(|key| status.owner(key) == 0).take(200).collect())
}

fn assert_rebuilding(client: &mut Client) {
    assert!(client.stats().number("cluster_rebuilding") > 0, "the sweep is over");
}

#[test]
fn writes_to_a_full_cache_do_not_wait_for_the_sweep() {
    let (cluster, _, new) = full_and_rebuilding("");
    let mut client = cluster.client(1);
    // The first take the holes, and the others evict.
    for (key, len) in
        new.iter().zip([SMALL_LEN; 100].into_iter().chain([8, 3000, 200_000].repeat(5)))
    {
        client.set(key, &value_of(key, len));
        assert_eq!(client.get(key), Some(value_of(key, len)), "{key}");
    }
    assert_rebuilding(&mut client);
}

#[test]
fn writes_to_a_full_cache_that_may_not_evict_do_not_wait_for_the_sweep() {
    let (cluster, stored, new) = full_and_rebuilding("-M");
    let mut client = cluster.client(1);
    // One goes on top, which leaves the index too little room to fill all the holes.
    let new = fill(&mut client, &new, SMALL_LEN);
    assert!((15..=41).contains(&new.len()), "{} were stored", new.len());
    // An overwrite has the old value's place, wherever that is.
    let old = Vec::from_iter(stored.into_iter().step_by(100));
    assert_eq!(fill(&mut client, &old, SMALL_LEN), old);
    check(&mut client, &[new, old].concat(), SMALL_LEN);
    assert_rebuilding(&mut client);
}
