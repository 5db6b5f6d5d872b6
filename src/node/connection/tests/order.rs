//! What must wait for what.

use super::{Rig, assert_same, set, value};
use crate::store::Outcome;

/// How many commands start while none is answered.
fn started(requests: &str) -> usize {
    let mut rig = Rig::new(100, 0);
    rig.send(requests);
    rig.connection.in_flight()
}

#[test]
fn replies_leave_in_request_order() {
    let mut rig = Rig::new(100, 0);
    rig.send("delete a\r\nnonsense\r\nget b\r\n");
    rig.answer(1);
    assert!(!rig.connection.has_output());
    rig.answer(0);
    assert_eq!(rig.take(), b"NOT_FOUND\r\nERROR\r\nEND\r\n");
}

#[test]
fn a_write_waits_for_reads_of_its_key_only() {
    assert_eq!(started("get a b\r\ndelete c\r\ndelete b\r\nget d\r\n"), 3);
    assert_eq!(started("get a\r\ngat 0 a\r\n"), 1);
    assert_eq!(started("delete a\r\ndelete a\r\nget a a\r\n"), 4);

    let mut rig = Rig::new(100, 0);
    rig.send("get a b\r\ndelete b\r\n");
    rig.answer(1);
    assert_eq!(rig.cache.executed, 3, "the read of b is answered, though not yet sent");
}

#[test]
fn a_read_waits_for_a_touching_read_of_its_key() {
    assert_eq!(started("gat 0 a\r\nget b a\r\n"), 2);
}

#[test]
fn an_oversize_read_runs_again_at_the_head_and_holds_writes_meanwhile() {
    let mut rig = Rig::new(100, 0);
    rig.send(set("big", 100_000));
    rig.drain();
    rig.send("get a big\r\ndelete big\r\n");
    rig.answer(1);
    assert_eq!((rig.cache.executed, rig.connection.in_flight()), (3, 1));
    rig.answer(0);
    assert_eq!((rig.cache.executed, rig.connection.in_flight()), (4, 1));
    assert_same(&rig.drain(), value("big", 100_000) + "END\r\nDELETED\r\n", "");
    assert_eq!(rig.cache.counters.cmd_get, 2);
}

#[test]
fn flush_all_and_stats_run_alone() {
    for barrier in ["flush_all\r\n", "flush_all noreply\r\n", "stats\r\n"] {
        let mut rig = Rig::new(100, 0);
        rig.send(format!("delete a noreply\r\nget b\r\n{barrier}get c d\r\n"));
        for in_flight in [2, 1, 1, 2] {
            assert_eq!(rig.connection.in_flight(), in_flight, "{barrier}");
            rig.answer(0);
        }
    }
}

#[test]
fn quit_waits_for_noreply_writes() {
    let mut rig = Rig::new(100, 0);
    rig.send("delete a noreply\r\nquit\r\ndelete b\r\n");
    assert!(!rig.connection.is_finished() && !rig.connection.wants_input());
    rig.answer(0);
    assert!(rig.connection.is_finished());
    assert_eq!(rig.cache.executed, 1);
}

#[test]
fn a_half_close_runs_whole_requests_and_drops_a_partial_one() {
    let mut rig = Rig::new(100, 0);
    rig.send("get a\r\ndelete a\r\nset a 0 0 5\r\nab");
    rig.connection.receive_end();
    assert!(!rig.connection.is_finished());
    assert_eq!(rig.drain(), b"END\r\nNOT_FOUND\r\n");
    assert!(rig.connection.is_finished());
}

#[test]
fn answers_that_are_not_awaited_are_ignored() {
    let mut rig = Rig::new(100, 0);
    rig.send("delete a\r\ndelete b\r\n");
    rig.answer(1);
    for ticket in [1, 2, u32::MAX] {
        rig.connection.complete(ticket, Outcome::Done, &mut rig.cache.counters);
    }
    assert_eq!(rig.drain(), b"NOT_FOUND\r\nNOT_FOUND\r\n");
}
