//! Requests and their exact replies, however the bytes are cut and the answers delayed.

use super::{MAX_VALUE_BYTES, Rig, assert_same, check, set, value};
use crate::node::latency::Class;
use crate::node::stats::{Counters, VERSION};
use crate::store::Outcome;

const ERROR: &str = "ERROR\r\n";
const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format\r\n";
const BAD_EXPTIME: &str = "CLIENT_ERROR invalid exptime argument\r\n";
const BAD_DELTA: &str = "CLIENT_ERROR invalid numeric delta argument\r\n";
const BAD_DELETE: &str = "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\r\n";
const TOO_LARGE: &str = "SERVER_ERROR object too large for cache\r\n";

#[test]
fn storage_commands() {
    check(&[
        ("replace k 0 0 1\r\nx\r\n", "NOT_STORED\r\n"),
        ("append k 0 0 1\r\nx\r\n", "NOT_STORED\r\n"),
        ("cas k 0 0 1 0\r\nx\r\n", "NOT_FOUND\r\n"),
        ("add k 4294967295 +100 1\r\nb\r\n", "STORED\r\n"),
        ("gets k\r\n", "VALUE k 4294967295 1 1\r\nb\r\nEND\r\n"),
        ("cas k 0 0 1 0\r\nx\r\n", "EXISTS\r\n"),
        ("cas k 7 0 1 1\r\nc\r\n", "STORED\r\n"),
        ("add k 0 0 1\r\nx\r\n", "NOT_STORED\r\n"),
        ("append k 0 0 2\r\n\r\n\r\n", "STORED\r\n"),
        ("prepend k 0 0 1\r\n\0\r\n", "STORED\r\n"),
        ("get k\r\n", "VALUE k 7 4\r\n\0c\r\n\r\nEND\r\n"),
        ("replace k 0 0 0\r\n\r\n", "STORED\r\n"),
        ("get k none k\r\n", "VALUE k 0 0\r\n\r\nVALUE k 0 0\r\n\r\nEND\r\n"),
        ("set k 0 -1 1\r\nx\r\nget k\r\n", "STORED\r\nEND\r\n"),
    ]);
}

#[test]
fn a_rejected_header_leaves_its_block_to_run_as_a_command() {
    let both = &format!("{BAD_FORMAT}{ERROR}");
    check(&[
        ("set k -1 0 1\r\nx\r\n", both),
        ("set k 0 1.5 1\r\nx\r\n", both),
        ("set k 0 18446744073709551615 1\r\nx\r\n", both),
        ("set k 0 0 -1\r\nx\r\n", both),
        ("set k 0 0 2147483646\r\nx\r\n", both),
        ("cas k 0 0 1 x\r\nx\r\n", both),
        ("set k 0 0\r\n", ERROR),
        ("cas k 0 0 1\r\n", ERROR),
        ("set k 0 0 1 two words\r\n", ERROR),
        ("set k 0 0 1 stray\r\nx\r\n", "STORED\r\n"),
    ]);
}

#[test]
fn framing() {
    check(&[
        ("  set   k 0 0 1  \nx\r\n", "STORED\r\n"),
        ("set k 0 0 1\r\nabc\r\n", "CLIENT_ERROR bad data chunk\r\nERROR\r\n"),
        ("set k 0 0 1\r\ny\n\n", "CLIENT_ERROR bad data chunk\r\n"),
        (" get  k  \n", "VALUE k 0 1\r\nx\r\nEND\r\n"),
        ("get k\0 k\r\n", "VALUE k 0 1\r\nx\r\nEND\r\n"),
        ("touch k \t0\r\r\n", "TOUCHED\r\n"),
        ("\r\n", ERROR),
        ("\n", ERROR),
        ("GET k\r\n", ERROR),
        ("get\tk\r\n", ERROR),
        ("get \r\n", ERROR),
        ("stats nonsense\r\n", ERROR),
    ]);
}

#[test]
fn keys_are_any_250_bytes() {
    let (longest, long) = ("k".repeat(250), "k".repeat(251));
    let odd = "\t\x10\x7fé";
    check(&[
        (&set(&longest, 1), "STORED\r\n"),
        (&set(odd, 1), "STORED\r\n"),
        (&format!("get {odd} {longest}\r\n"), &(value(odd, 1) + &value(&longest, 1) + "END\r\n")),
        (&format!("get {odd} {long} {odd}\r\n"), BAD_FORMAT),
        (&format!("set {long} 0 0 1\r\n"), BAD_FORMAT),
        (&format!("delete {long}\r\n"), BAD_FORMAT),
        (&format!("incr {long} x\r\n"), BAD_FORMAT),
        (&format!("touch {long} x\r\n"), BAD_FORMAT),
    ]);
}

#[test]
fn counters() {
    let not_numeric = "CLIENT_ERROR cannot increment or decrement non-numeric value\r\n";
    check(&[
        ("incr n 1\r\n", "NOT_FOUND\r\n"),
        ("incr n -1\r\n", BAD_DELTA),
        ("decr n 1.5\r\n", BAD_DELTA),
        ("incr n 18446744073709551616\r\n", BAD_DELTA),
        ("incr n\r\n", ERROR),
        ("set n 0 0 3\r\n100\r\ndecr n 1\r\n", "STORED\r\n99\r\n"),
        ("incr n 18446744073709551615\r\n", "98\r\n"),
        ("set n 0 0 1\r\nx\r\n", "STORED\r\n"),
        ("incr n 1\r\n", not_numeric),
    ]);
}

#[test]
fn delete_touch_and_flush() {
    check(&[
        (&set("k", 1), "STORED\r\n"),
        ("delete k 00\r\n", BAD_DELETE),
        ("delete k 0 x\r\n", BAD_DELETE),
        ("delete\r\n", ERROR),
        ("touch k 10\r\ntouch none 10\r\n", "TOUCHED\r\nNOT_FOUND\r\n"),
        ("touch k x\r\n", BAD_EXPTIME),
        ("gat x k\r\n", BAD_EXPTIME),
        ("gat 0\r\n", "END\r\n"),
        ("gat\r\n", ERROR),
        ("gats 0 k\r\n", "VALUE k 0 1 1\r\nv\r\nEND\r\n"),
        ("gat -1 k k\r\n", "VALUE k 0 1\r\nv\r\nEND\r\n"),
        (&set("k", 1), "STORED\r\n"),
        ("delete k 0\r\ndelete k\r\n", "DELETED\r\nNOT_FOUND\r\n"),
        (&set("k", 1), "STORED\r\n"),
        ("flush_all x\r\n", BAD_EXPTIME),
        ("flush_all 100\r\nget k\r\n", "OK\r\nVALUE k 0 1\r\nv\r\nEND\r\n"),
        ("flush_all\r\nget k\r\n", "OK\r\nEND\r\n"),
        ("verbosity 0\r\n", "OK\r\n"),
        ("verbosity x\r\n", BAD_FORMAT),
        ("verbosity\r\n", ERROR),
    ]);
}

#[test]
fn noreply_hides_errors_too() {
    check(&[
        ("set k 0 0 1 noreply\r\n1\r\nincr k 2 noreply\r\ntouch k 0 noreply\r\n", ""),
        ("incr k x noreply\r\ntouch k x noreply\r\nflush_all x noreply\r\n", ""),
        ("set k x 0 1 noreply\r\ndelete k 1 noreply\r\nverbosity noreply\r\n", ""),
        ("set k 0 0 1 noreply\r\nabc\r\n", ERROR),
        ("set k 0 0 1 x noreply\r\n", ERROR),
        ("get k noreply\r\n", "VALUE k 0 1\r\n3\r\nEND\r\n"),
        ("delete noreply\r\n", "NOT_FOUND\r\n"),
        ("delete k 0 noreply\r\ndelete k noreply\r\nflush_all noreply\r\n", ""),
        ("get k\r\n", "END\r\n"),
    ]);
}

#[test]
fn only_a_too_large_set_deletes_the_old_value() {
    let len = MAX_VALUE_BYTES + 1;
    let block = "v".repeat(len);
    check(&[
        (&set("k", 1), "STORED\r\n"),
        (&format!("replace k 0 0 {len}\r\n{block}\r\n"), TOO_LARGE),
        (&format!("cas k 0 0 {len} 1\r\n{block}\r\n"), TOO_LARGE),
        ("get k\r\n", "VALUE k 0 1\r\nv\r\nEND\r\n"),
        (&format!("set k 0 0 {len}\r\n{block}\r"), ""),
        ("\n", TOO_LARGE),
        ("get k\r\n", "END\r\n"),
        (&set("k", 1), "STORED\r\n"),
        (&format!("set k 0 0 {len} noreply\r\n{block}\r\nget k\r\n"), "END\r\n"),
    ]);
}

#[test]
fn quit_and_http_close_after_the_replies_owed() {
    for last in ["quit\r\n", "quit now\r\n", "POST / HTTP/1.1\r\n"] {
        check(&[("get k\r\n", "END\r\n"), (last, ""), ("version\r\n", "")]);
    }
}

#[test]
fn deliberate_differences_from_memcached() {
    let largest = value("k", MAX_VALUE_BYTES) + "END\r\n";
    check(&[
        ("version ignored\r\n", &format!("VERSION {VERSION}\r\n")),
        ("set k 4294967297 0 1\r\n", BAD_FORMAT),
        ("set k 0 2147483648 1\r\nv\r\nget k\r\n", "STORED\r\nVALUE k 0 1\r\nv\r\nEND\r\n"),
        (&set("k", MAX_VALUE_BYTES), "STORED\r\n"),
        ("get none k\r\n", &largest),
    ]);
    check(&[
        (&format!("{:2046}\r\n", "delete k"), "NOT_FOUND\r\n"),
        (&format!("{:4000}\r\n", "gat 0 k"), "END\r\n"),
        (&format!("{:2047}\r\n", "delete k"), "CLIENT_ERROR line too long\r\n"),
        ("version\r\n", ""),
    ]);
}

#[test]
fn failures_name_their_cause_and_failed_reads_miss() {
    let unavailable = "SERVER_ERROR no node is available for this key\r\n";
    let unflushed = "SERVER_ERROR flush incomplete: part of the cluster is unavailable\r\n";
    for (fault, request, reply) in [
        (Outcome::OutOfMemory, &*set("k", 1), "SERVER_ERROR out of memory storing object\r\n"),
        (Outcome::OutOfMemory, "incr k 1\r\n", "SERVER_ERROR out of memory\r\n"),
        (Outcome::Unavailable, "delete k\r\n", unavailable),
        (Outcome::Unavailable, "flush_all\r\n", unflushed),
        (Outcome::Unavailable, "get a b\r\n", "END\r\n"),
        (Outcome::Oversize { len: 1 }, "get a b\r\n", "END\r\n"),
    ] {
        let mut rig = Rig::new(100, 0);
        rig.cache.fault = Some(fault);
        rig.send(request);
        assert_same(&rig.drain(), reply, request);
    }
}

#[test]
fn stats_counts_every_earlier_command() {
    let requests = "set k 0 0 1\r\n1\r\ncas k 0 0 1 1\r\n2\r\ncas k 0 0 1 1\r\n2\r\n\
        cas x 0 0 1 1\r\n2\r\nget k x x\r\ngat 0 k x\r\ntouch k 0\r\nincr k 1\r\nincr x 1\r\n\
        decr k 1 noreply\r\ndecr x 1\r\ndelete k\r\ndelete k\r\nflush_all\r\n"
        .to_owned()
        + &set("k", MAX_VALUE_BYTES + 1)
        + "stats \r\n";
    let expected = Counters {
        cmd_get: 3,
        cmd_set: 4,
        cmd_flush: 1,
        cmd_touch: 3,
        get_hits: 1,
        get_misses: 2,
        delete_hits: 1,
        delete_misses: 1,
        incr_hits: 1,
        incr_misses: 1,
        decr_hits: 1,
        decr_misses: 1,
        cas_hits: 1,
        cas_misses: 1,
        cas_badval: 1,
        touch_hits: 2,
        touch_misses: 1,
        store_too_large: 1,
        ..Counters::default()
    };
    for defer_percent in [0, 100] {
        let mut rig = Rig::new(defer_percent, 0);
        rig.send(&requests);
        let output = String::from_utf8(rig.drain()).unwrap();
        let mut latency = std::mem::take(&mut rig.cache.counters.latency);
        assert_eq!(rig.cache.counters, expected);
        latency.end_turn(|| 1);
        assert_eq!([Class::Read, Class::Write].map(|class| latency.of(class).count()), [3, 14]);
        assert!(output.contains("\r\nSTAT cmd_set 4\r\n") && output.ends_with("\r\nEND\r\n"));
    }
}
