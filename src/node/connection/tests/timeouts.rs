//! A request that times out gets an error in every protocol, and never a miss.

use fastrand::Rng;

use super::binary::{reply, request};
use super::{Rig, assert_same, set, value};
use crate::store::Outcome;

const ERROR: &str = "SERVER_ERROR timed out waiting for the cluster\r\n";

fn answer_to(request: impl AsRef<[u8]>, defer_percent: u8) -> Vec<u8> {
    let mut rig = Rig::new(defer_percent, 0);
    rig.cache.fault = Some(Outcome::TimedOut);
    rig.send(request);
    let output = rig.drain();
    assert_eq!(rig.cache.counters.get_misses + rig.cache.counters.touch_misses, 0);
    output
}

#[test]
fn every_command_gets_one_error() {
    let lines = "get a,gets a b c,gat 5 a b,delete a,incr a 1,touch a 1,flush_all,mg a v,mg a v q,\
        me a,md a q,ma a q,ms a 1 q\r\nv,set a 0 0 1\r\nv,lru_crawler metadump all";
    for defer_percent in [0, 100] {
        for line in lines.split(',') {
            assert_same(&answer_to(format!("{line}\r\n"), defer_percent), ERROR, line);
        }
        // Get, GetQ, GetK, GetKQ and DeleteQ.
        for opcode in [0x00, 0x09, 0x0c, 0x0d, 0x14] {
            let output = answer_to(request(opcode, [b"", b"a", b""]), defer_percent);
            assert_same(&output, reply(opcode, 0x86, "Timed out waiting for the cluster"), "");
        }
    }
}

#[test]
fn a_get_of_many_keys_ends_in_the_error_whichever_key_answers_first() {
    let (a, b) = (value("a", 1), value("b", 2));
    let expected = format!("{a}{b}{ERROR}{a}END\r\n{ERROR}{b}{ERROR}END\r\n");
    for seed in 0..200 {
        let mut rig = Rig::new([0, 50, 100][seed as usize % 3], seed);
        rig.cache.late_key = Some(b"late");
        rig.send(set("a", 1) + &set("b", 2));
        rig.drain();
        let input = b"get a late b\r\nget a none\r\nget late none\r\nget b late\r\nget none\r\n";
        let output = rig.converse(input, &mut Rng::with_seed(seed));
        assert_same(&output, &expected, &format!("seed {seed}"));
        assert_eq!(rig.cache.counters.request_timeouts, 3);
    }
}
