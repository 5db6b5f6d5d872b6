//! `xorcache scrub`, on a node whose memory has really gone bad.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::harness::{LONG_LEASE, MIB, Server, seeded_rng, succeeds, xorcache};
use crate::workload::random_bytes;

/// Flips a bit in every copy of `value` that a node of ours has in its arenas.
fn corrupt(pid: u32, value: &[u8]) {
    let memory = File::options().read(true).write(true).open(format!("/proc/{pid}/mem")).unwrap();
    let mut flips = 0;
    for line in fs::read_to_string(format!("/proc/{pid}/maps")).unwrap().lines() {
        let mut bounds = line.split(['-', ' ']).map(|hex| u64::from_str_radix(hex, 16).unwrap());
        let (start, end) = (bounds.next().unwrap(), bounds.next().unwrap());
        // An arena starts on a huge page, and its first value starts with it.
        for at in (start.next_multiple_of(2 * MIB as u64)..end).step_by(2 * MIB).take(64) {
            let mut bytes = vec![0; value.len()];
            if memory.read_exact_at(&mut bytes, at).is_ok() && bytes == value {
                memory.write_all_at(&[value[0] ^ 1], at).unwrap();
                flips += 1;
            }
        }
    }
    assert_eq!(flips, 1, "the value should be in one arena of its owner");
}

#[test]
fn a_flipped_bit_is_named_and_repaired() {
    let server = Server::cluster(6, &format!("--no-restart -m 64 {LONG_LEASE}"));
    let (mut client, value) = (server.client(0), random_bytes(&mut seeded_rng(), 1000));
    client.set("key", &value);
    let scrub = || xorcache(&format!("scrub --admin {}", server.ports[0].admin));
    assert!(succeeds(scrub()).contains("1 values in 6 groups: 0 units disagreed"));

    let owner = server.clients().iter_mut().position(|c| c.stats().number("curr_items") == 1);
    corrupt(server.nodes[owner.unwrap()].pid(), &value);
    let mut damaged = scrub();
    assert_eq!(damaged.wait_exit(), Some(1));
    assert!(damaged.stdout().contains("unit 0 disagreed: rewrote column"));
    assert!(damaged.stdout().contains("1 units disagreed, 0 values were dropped"));
    assert_eq!(client.get("key"), Some(value));
    succeeds(scrub());
}
