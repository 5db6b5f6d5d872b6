//! Large values when the budget has no room, and grants that are taken back.

use super::binary::{reply, request};
use super::{Rig, assert_same, set};
use crate::frame;
use crate::native::{self, PREFACE};
use crate::node::connection::{Grant, Room};
use crate::protocol::text::TIMED_OUT;

const FLOOR_BYTES: usize = 1000;
const VALUE_BYTES: usize = 50_000;

fn leave_no_room(rig: &mut Rig) {
    let (is_ample, is_tight, takes_requests) = (false, true, false);
    let (bytes, floor_bytes) = (FLOOR_BYTES, FLOOR_BYTES);
    rig.connection.set_room(Room { bytes, floor_bytes, is_ample, is_tight, takes_requests });
}

fn grant_if_wanted(rig: &mut Rig, grant: Grant) {
    if let Some(len_bytes) = rig.connection.wanted_bytes(grant) {
        rig.connection.grant(grant, len_bytes);
        rig.connection.resume(&mut rig.cache);
    }
    while rig.cache.held() > 0 {
        rig.answer(0);
    }
}

fn write_behind_its_back(rig: &mut Rig, request: String) {
    let mut other = Rig::new(0, 0).connection;
    std::mem::swap(&mut rig.connection, &mut other);
    rig.send(request);
    rig.drain();
    rig.connection = other;
}

/// Takes a piece, and loses the grant while that is being sent.
fn take_and_stall(rig: &mut Rig) -> Vec<u8> {
    grant_if_wanted(rig, Grant::Reply);
    let mut piece = Vec::new();
    rig.connection.take_output(&mut piece);
    rig.connection.revoke(Grant::Reply);
    rig.connection.resume(&mut rig.cache);
    assert!(piece.len().max(rig.connection.buffered_bytes()) <= 2 * FLOOR_BYTES);
    piece
}

#[test]
fn a_reply_is_the_same_however_often_its_value_is_dropped() {
    let mut native = PREFACE.to_vec();
    frame::write(&native::Request::Hello { login: None }, &mut native);
    frame::write(&native::Request::Get { key: b"k", claim: None }, &mut native);
    let value: String = (0..VALUE_BYTES / 5).map(|at| format!("{at:05}")).collect();
    for input in [
        b"get k\r\ngets small k none k\r\ngat 9 k\r\ndelete k\r\n".to_vec(),
        b"mg k v f\r\nmg aw== b v k\r\nmn\r\n".to_vec(),
        request(0x0c, [b"", b"k", b""]).repeat(2),
        native,
    ] {
        for defer_percent in [0, 100] {
            let [mut plain, mut rig] = [(); 2].map(|()| {
                let mut rig = Rig::new(defer_percent, 0);
                let sets = format!("set k 0 0 {VALUE_BYTES}\r\n{value}\r\n") + &set("small", 9);
                write_behind_its_back(&mut rig, sets);
                rig
            });
            plain.send(&input);
            leave_no_room(&mut rig);
            rig.send(&input);
            let output: Vec<_> = (0..1000).flat_map(|_| take_and_stall(&mut rig)).collect();
            assert_same(&output, plain.drain(), &input.escape_ascii().to_string());
            assert!(rig.cache.executed > VALUE_BYTES / FLOOR_BYTES, "it was never read again");
        }
    }
}

#[test]
fn a_reply_is_never_finished_with_another_value() {
    let other = format!("set k 0 0 {VALUE_BYTES}\r\n{}\r\n", "w".repeat(VALUE_BYTES));
    for change in [other, set("k", VALUE_BYTES + 1), set("k", 1), "delete k\r\n".into()] {
        let mut rig = Rig::new(100, 0);
        write_behind_its_back(&mut rig, set("k", VALUE_BYTES));
        leave_no_room(&mut rig);
        rig.send("get k\r\n");
        while take_and_stall(&mut rig).is_empty() {}
        write_behind_its_back(&mut rig, change);
        assert!((0..10).all(|_| take_and_stall(&mut rig).is_empty()));
        assert!(rig.connection.is_broken() && !rig.connection.keeps(Grant::Reply));
    }
}

#[test]
fn a_value_that_stalls_is_refused_and_the_connection_goes_on() {
    let error = "SERVER_ERROR out of memory storing object\r\n";
    let value = "v".repeat(VALUE_BYTES);
    let binary = [request(0x01, [&[0; 8], b"k", value.as_bytes()]), request(0, [b"", b"k", b""])];
    for (input, expected) in [
        ((set("k", VALUE_BYTES) + "get k\r\n").into_bytes(), format!("{error}END\r\n").into()),
        (
            format!("ms k {VALUE_BYTES}\r\n{value}\r\nmg k\r\n").into(),
            format!("{error}EN\r\n").into(),
        ),
        (
            format!("ms k {VALUE_BYTES} ME\r\n{value}\r\nmg k\r\n").into(),
            format!("{error}HD\r\n").into(),
        ),
        (
            format!("ms k {VALUE_BYTES} C9\r\n{value}\r\nmg k\r\n").into(),
            format!("{error}HD\r\n").into(),
        ),
        (binary.concat(), [reply(0x01, 0x82, "Out of memory"), reply(0, 1, "Not found")].concat()),
    ] {
        let mut rig = Rig::new(100, 0);
        write_behind_its_back(&mut rig, set("k", 1));
        leave_no_room(&mut rig);
        rig.send(&input[..100]);
        assert!(!rig.connection.wants_input());
        grant_if_wanted(&mut rig, Grant::Request);
        assert!(rig.connection.wants_input());
        rig.send(&input[100..VALUE_BYTES / 2]);
        rig.connection.revoke(Grant::Request);
        rig.connection.resume(&mut rig.cache);
        assert!(rig.connection.buffered_bytes() == 0 && !rig.connection.keeps(Grant::Request));
        rig.send(&input[VALUE_BYTES / 2..]);
        assert_same(&rig.drain(), expected, "");
    }
}

#[test]
fn a_granted_reply_does_not_hide_an_earlier_timeout() {
    let mut rig = Rig::new(0, 0);
    rig.cache.late_key = Some(b"late");
    write_behind_its_back(&mut rig, set("k", VALUE_BYTES));
    leave_no_room(&mut rig);
    rig.send("get late k\r\n");
    write_behind_its_back(&mut rig, set("k", 0));
    grant_if_wanted(&mut rig, Grant::Reply);
    assert_same(&rig.drain(), [&b"VALUE k 0 0\r\n\r\n"[..], TIMED_OUT].concat(), "");
}
