use super::api::{Event, EventKind, Header, KeyValue, Range};
use super::schema::Prefix;
use super::snapshot::Snapshot;
use crate::cluster::{GroupReport, NodeId};
use crate::node::Heard;

/// What `etcdctl get --prefix` printed for a cluster that had lost two of its three nodes.
const FORMAT_1: &str = include_str!("../../../tests/fixtures/etcd-format-1.txt");
/// The fixture's nodes, by incarnation.
const FIRST_INCARNATION: u64 = 3;
const NODES: [&str; 4] = ["n1", "n2", "n4", "n3"];
const REVISION: u64 = 50;

fn kv(key: &str, value: &str, mod_revision: u64) -> KeyValue {
    KeyValue { key: key.into(), value: value.into(), mod_revision }
}

fn range(revision: u64, kvs: Vec<KeyValue>, count: usize) -> Range {
    Range { header: Header { revision }, kvs, count: count as u64 }
}

fn keys(dump: &str) -> Vec<KeyValue> {
    let revision = |key: &str| {
        let at =
            NODES.iter().position(|name| key.ends_with(&format!("nodes/{}", NodeId::of(name).0)));
        at.map_or(REVISION, |at| FIRST_INCARNATION + at as u64)
    };
    let lines: Vec<_> = dump.lines().collect();
    lines.chunks(2).map(|pair| kv(pair[0], pair[1], revision(pair[0]))).collect()
}

fn open(dump: &str) -> Snapshot {
    let mut snapshot = Snapshot::empty(Prefix::of("old"));
    assert!(snapshot.catch_up(range(REVISION, keys(dump), keys(dump).len())));
    snapshot
}

#[test]
fn records_of_format_1_still_open() {
    let snapshot = open(FORMAT_1);
    let records = snapshot.records().unwrap();
    let member = |name| &records.members[&NodeId::of(name)];
    assert_eq!(records.spec.code.to_string(), "copies:2");
    assert_eq!(records.spec.limits.hash_seed, 10_026_243_551_449_729_899);
    assert_eq!(records.layout.seats[1].zone.as_deref(), Some("a"));
    assert_eq!(snapshot.controller(), Some(member("n4").registration.node));
    assert!(member("n3").report.as_ref().unwrap().draining);
    assert!(member("n1").report.is_none() && records.is_outvoted(member("n1").registration.node));
    assert_eq!(records.views[&0].owner(0), Some(member("n3").registration.node));
    assert_eq!((records.views[&1].owner(0), &*records.views[&1].losses), (None, &[1][..]));
}

#[test]
fn a_bad_record_is_refused_by_name() {
    let good = open(FORMAT_1).records().unwrap();
    for (from, to, cause) in [
        ("\"format\":1", "\"format\":2", "/definition in etcd: it has format 2"),
        ("\"lanes\":1", "\"lanes\":0", "/definition"),
        ("\"lease_ms\":250", "\"lease_ms\":200", "has been replaced"),
        ("[2,0]}", "[2,7]}", "/layout"),
        ("\"name\":\"n4\"", "\"name\":\"n5\"", "/nodes/"),
        ("\"owners\":[{\"vacant\"", "\"owners\":[{\"\\n\"", "/views/1"),
        ("\"losses\":[1]", "\"losses\":[]", "/views/1"),
        ("\"epoch\":3,\"roles\"", "\"epoch\":18446744073709551615,\"roles\"", "/views/2"),
        ("\"epoch\":3,\"roles\"", "\"epoch\":2,\"roles\"", "does not follow epoch 3"),
        ("views/2", "views/02", "/views/2"),
    ] {
        let error = open(&FORMAT_1.replace(from, to)).records_after(&good).unwrap_err().to_string();
        assert!(error.contains(cause) && !error.contains('\n'), "{to}: {error}");
    }
}

#[test]
fn a_read_of_the_changes_notices_a_deletion_that_an_addition_hides() {
    let (mut snapshot, count) = (open(FORMAT_1), keys(FORMAT_1).len());
    let added = || kv("/xorcache/old/unknown", "", REVISION + 2);
    assert!(!snapshot.catch_up(range(REVISION + 2, vec![added()], count)));
    assert_eq!(snapshot.revision, REVISION);

    let mut all = keys(FORMAT_1);
    all[0] = added();
    assert!(snapshot.catch_up(range(REVISION + 2, all, count)));
    assert_eq!(snapshot.controller(), None);
    assert!(snapshot.catch_up(range(REVISION + 9, Vec::new(), count)));
    assert_eq!(snapshot.revision, REVISION + 9);
}

#[test]
fn of_a_watch_and_a_read_the_slower_undoes_nothing() {
    let mut snapshot = open(FORMAT_1);
    let deletion = |revision| {
        vec![Event { kind: EventKind::Delete, kv: kv("/xorcache/old/controller", "", revision) }]
    };
    snapshot.apply(deletion(REVISION - 1));
    assert!(snapshot.controller().is_some());
    snapshot.apply(deletion(REVISION + 2));
    assert!(snapshot.catch_up(range(REVISION + 1, keys(FORMAT_1), keys(FORMAT_1).len())));
    assert_eq!((snapshot.controller(), snapshot.revision), (None, REVISION + 2));
}

#[test]
fn sizes_come_from_peers_unless_etcd_has_later_ones_and_are_no_news_for_etcd() {
    let mut snapshot = open(FORMAT_1);
    let before = snapshot.records().unwrap();
    let node = before.views[&0].owner(0).unwrap();
    let stored = *before.group_report(node, 0).unwrap();
    assert!(!snapshot.knows_sizes(&before));
    for (epoch, used_bytes) in [(stored.epoch - 1, stored.used_bytes), (stored.epoch, 777)] {
        let report = GroupReport { epoch, used_bytes: 777, serving: !stored.serving, ..stored };
        assert!(snapshot.set_sizes(&[Heard { node, report, serves: None }]));
        let after = snapshot.records().unwrap();
        assert_eq!(after.group_report(node, 0), Some(&GroupReport { used_bytes, ..stored }));
        let [old, new] =
            [&before, &after].map(|it| super::news::gist(it.report(node).unwrap(), it));
        assert_eq!(old, new);
    }
}
