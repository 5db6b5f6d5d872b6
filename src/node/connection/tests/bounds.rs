//! No client can make a connection hold much.

use std::fmt::Write;

use fastrand::Rng;

use super::{MAX_VALUE_BYTES, Rig, assert_same, set, value};
use crate::node::connection::pipeline::{MAX_OUTPUT_BYTES, MAX_QUEUED};
use crate::protocol::text::MAX_RETRIEVAL_LINE_BYTES;

/// Sends `request` over and over, without reading, until the connection wants no more.
fn flood(rig: &mut Rig, request: &str, answers: bool) {
    for _ in 0..100_000 {
        rig.send(request);
        while answers && rig.cache.held() > 0 {
            rig.answer(rig.cache.held() - 1);
        }
        if !rig.connection.wants_input() {
            return;
        }
    }
    panic!("{request:.30} was never slowed");
}

#[test]
fn commands_in_flight_are_bounded() {
    for request in ["get k\r\n", "delete k noreply\r\n"] {
        let mut rig = Rig::new(100, 0);
        flood(&mut rig, request, false);
        assert_eq!(rig.connection.in_flight(), MAX_QUEUED);
        rig.drain();
        assert!(rig.connection.wants_input());
    }
}

#[test]
fn written_bytes_in_flight_are_bounded() {
    let mut rig = Rig::new(100, 0);
    flood(&mut rig, &set("k", 500_000), false);
    assert_eq!(rig.connection.in_flight(), 4);
}

#[test]
fn one_write_may_pass_the_bound() {
    let mut rig = Rig::new(100, 0);
    rig.connection = super::Connection::new(4 << 20, Default::default());
    rig.send(set("k", 3 << 20).repeat(2));
    assert_eq!(rig.connection.in_flight(), 1);
    assert_eq!(rig.drain(), b"STORED\r\nSTORED\r\n");
}

#[test]
fn a_client_that_never_reads_is_slowed() {
    for defer_percent in [0, 50, 100] {
        for len in [1, 16_000, 100_000, MAX_VALUE_BYTES] {
            let mut rig = Rig::new(defer_percent, 0);
            rig.send(set("k", len));
            rig.drain();
            flood(&mut rig, &"get k\r\n".repeat(200), true);
            assert!(rig.peak_bytes < 8 << 20, "{} bytes for values of {len}", rig.peak_bytes);
            assert!(rig.take().len() < MAX_OUTPUT_BYTES + (2 << 20) + len + 4096);
        }
    }
    let mut rig = Rig::new(0, 0);
    flood(&mut rig, "nonsense\r\n", true);
    assert!(rig.peak_bytes < 1 << 20);
}

#[test]
fn replies_behind_a_slow_command_are_bounded() {
    let mut rig = Rig::new(100, 0);
    rig.send(set("k", 100_000));
    rig.drain();
    rig.send("get k\r\n");
    rig.drain();
    rig.send("delete slow\r\n");
    rig.cache.defer_percent = 0;
    flood(&mut rig, "get k\r\n", false);
    assert!((15..=21).contains(&(rig.cache.counters.cmd_get - 1)));
}

#[test]
fn the_allowance_follows_value_sizes() {
    let mut rig = Rig::new(100, 0);
    rig.send(set("k", 100_000));
    rig.drain();
    rig.send("get k\r\n");
    rig.drain();
    rig.send("get k k k k\r\n");
    rig.drain();
    assert_eq!(rig.cache.executed, 3 + 4, "only the first read ran twice");
    rig.send("get none\r\n".repeat(200));
    rig.drain();
    flood(&mut rig, "get none\r\n", false);
    assert_eq!(rig.connection.in_flight(), MAX_QUEUED);
}

#[test]
fn a_line_of_500_000_keys_is_taken_whole_and_answered_in_a_stream() {
    let mut line = "get".to_owned();
    (0..500_000).for_each(|n| write!(line, " key{}", n % 10).unwrap());
    line += "\r\n";
    let mut rig = Rig::new(50, 0);
    rig.send(set("key3", 100));
    rig.drain();
    for piece in line.as_bytes().chunks(4096) {
        assert!(rig.connection.wants_input(), "a client that reads only after sending would hang");
        rig.send(piece);
    }
    let output = rig.converse(b"", &mut Rng::with_seed(0));
    assert_same(&output, value("key3", 100).repeat(50_000) + "END\r\n", "");
    assert!(rig.peak_bytes < 2 * line.len() + (1 << 20), "{} bytes", rig.peak_bytes);
}

#[test]
fn an_endless_line_is_refused() {
    let mut rig = Rig::new(0, 0);
    rig.send("get ");
    flood(&mut rig, &"k ".repeat(4096), true);
    assert_eq!(rig.drain(), b"CLIENT_ERROR line too long\r\n");
    assert!(rig.connection.is_finished());
    assert!(rig.peak_bytes <= 2 * MAX_RETRIEVAL_LINE_BYTES);
}

#[test]
fn whole_requests_and_skipped_blocks_are_not_buffered() {
    let mut rig = Rig::new(0, 0);
    rig.send(set("k", 1000) + "get k\r\nset k 0 0 2000000000\r\n");
    (0..100).for_each(|_| rig.send([0; 65536]));
    assert_eq!(rig.connection.input.capacity(), 0);
}

#[test]
fn a_quiet_connection_gives_large_buffers_back() {
    let mut rig = Rig::new(100, 0);
    let requests = set("k", 500_000) + &"get k\r\n".repeat(20);
    requests.as_bytes().chunks(10_000).for_each(|piece| rig.send(piece));
    while rig.cache.held() > 0 {
        rig.answer(rig.cache.held() - 1);
    }
    rig.drain();
    rig.connection.take_output(&mut Vec::with_capacity(1 << 20));
    rig.connection.relax();
    assert!(rig.connection.swollen_bytes() > 1 << 20, "it was busy until now");
    rig.send("get none\r\n");
    rig.drain();
    rig.connection.relax();
    rig.take();
    assert!(rig.held_bytes() < 32 << 10, "{} bytes", rig.held_bytes());
}

#[test]
fn a_queue_that_never_empties_does_not_grow() {
    let mut rig = Rig::new(100, 0);
    rig.send(set("key", 100) + &"get key\r\n".repeat(8));
    for _ in 0..20_000 {
        rig.send("get key key\r\n");
        rig.answer(1);
        rig.answer(0);
        rig.take();
    }
    assert!(rig.peak_bytes < 64 << 10, "{} bytes", rig.peak_bytes);
}
