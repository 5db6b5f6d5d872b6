//! What memcached 1.6.18 cannot vouch for: later additions to the meta commands, and differences.

use super::{Rig, assert_same, check, set};
use crate::store::Outcome;

#[test]
fn a_client_may_choose_tokens() {
    check(&[
        ("ms k 1 E70 c\r\n1\r\ngets k\r\n", "HD c70\r\nVALUE k 0 1 70\r\n1\r\nEND\r\n"),
        ("ma k C70 E71 c v\r\n", "VA 1 c71\r\n2\r\n"),
        ("md k C70 I\r\nmd k C71 I E72\r\nmg k c v\r\n", "EX\r\nHD\r\nVA 1 c72 X W\r\n2\r\n"),
        ("ms k 1 C71 I c\r\n3\r\nmg k v\r\n", "HD c4\r\nVA 1 Z X\r\n3\r\n"),
        ("mg new N30 E9 c\r\nmg new N30 E10 c\r\n", "HD c9 W\r\nHD c9 Z\r\n"),
        ("ms k 1 Ex\r\n1\r\n", "CLIENT_ERROR bad token in command line format\r\n"),
    ]);
}

#[test]
fn an_append_may_create_and_tells_the_size() {
    check(&[
        ("ms k 2 MA s\r\nab\r\n", "NS\r\n"),
        ("ms k 2 MA N30 F7 s\r\nab\r\n", "HD s2\r\n"),
        ("ms k 1 MP N99 s\r\nc\r\n", "HD s3\r\n"),
        ("mg k v t f\r\n", "VA 3 t30 f7\r\ncab\r\n"),
    ]);
}

#[test]
fn a_delete_may_keep_the_item_without_its_value() {
    check(&[
        ("md k x\r\nms k 1 F3 T30\r\nv\r\n", "NF\r\nHD\r\n"),
        ("md k x\r\nmg k v f t\r\n", "HD\r\nVA 0 f0 t-1\r\n\r\n"),
        ("md k x I T40 F5 q\r\nmg k s f t\r\n", "HD s0 f5 t40 X W\r\n"),
    ]);
}

#[test]
fn a_get_leaves_out_a_value_that_the_client_has() {
    check(&[
        ("ms k 1\r\nv\r\nmg k v C1 s\r\nmg k v C2\r\n", "HD\r\nHD s1\r\nVA 1\r\nv\r\n"),
        ("ms k 0\r\n\r\nmg k v C2\r\nmg k v C1\r\n", "HD\r\nHD\r\nVA 0\r\n\r\n"),
    ]);
}

#[test]
fn deliberate_differences_from_memcached() {
    check(&[
        ("ma n N0 q\r\nmn\r\n", "MN\r\n"),
        ("mg k t N100\r\n", "HD t100 W\r\n"),
        ("me k\r\n", "ME k exp=100 la=0 cas=2 fetch=yes cls=1 size=32\r\n"),
        ("mg aw== b k\r\n", "HD kaw== b Z\r\n"),
        ("mg a!w== b\r\n", "CLIENT_ERROR error decoding key\r\n"),
    ]);
}

#[test]
fn an_oversize_fetch_wins_only_when_it_runs_again() {
    let mut rig = Rig::new(100, 0);
    rig.send(set("big", 100_000) + "md big I\r\nmg none\r\nmg Ymln b v Oo\r\n");
    let expected = format!("STORED\r\nHD\r\nEN\r\nVA 100000 Oo X W\r\n{}\r\n", "v".repeat(100_000));
    assert_same(&rig.drain(), expected, "");
    assert_eq!(rig.cache.executed, 5);
}

#[test]
fn a_lost_column_misses_and_refuses_writes_aloud() {
    let mut rig = Rig::new(0, 0);
    rig.cache.fault = Some(Outcome::Unavailable);
    rig.send("mg k v N30 O1\r\nmd k q\r\n");
    assert_same(&rig.drain(), "EN O1\r\nSERVER_ERROR no node is available for this key\r\n", "");
}

#[test]
fn a_dump_waits_for_its_reader() {
    let mut rig = Rig::new(0, 0);
    (0..30_000).for_each(|n| rig.send(format!("ms key:{n} 0 q\r\n\r\n")));
    rig.send("lru_crawler metadump all\r\nmn\r\n");
    let dump = String::from_utf8(rig.drain()).unwrap();
    assert_eq!(dump.matches("key=key%3A").count(), 30_000);
    assert!(dump.len() > 1 << 20 && rig.peak_bytes < 1 << 20, "{} bytes", rig.peak_bytes);
    assert!(dump.ends_with("\nEND\r\nMN\r\n"));
}
