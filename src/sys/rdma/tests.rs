//! What only RDMA has to get right. The suite for both transports is in `network`.

use std::fs;

use super::cm::Target;
use super::window::RING_BYTES;
use crate::sys::Transport;
use crate::sys::network::tests::{End, exchange, linked, run_until};

/// Where `end` writes.
fn target(end: &mut End) -> &mut Target {
    let (_, connection) = end.fabric().connections.iter_mut().next().unwrap();
    &mut connection.target
}

#[test]
#[ignore = "needs an RDMA device: make test-rdma"]
fn a_peer_can_write_only_into_its_own_ring() {
    let mut bystanders = linked(Transport::Rdma);
    let another_ring = *target(&mut bystanders[0]);
    let strays: [&dyn Fn(Target) -> Target; 3] = [
        &|own| Target { address: own.address - 1, ..own },
        &|own| Target { address: own.address + RING_BYTES as u64 - 1, ..own },
        &|_| another_ring,
    ];
    for stray in strays {
        let mut ends = linked(Transport::Rdma);
        let target = target(&mut ends[0]);
        *target = stray(*target);
        ends[0].send(b"stray");
        run_until(&mut ends, |ends| ends.iter().all(|end| end.end.is_some()));
        assert_eq!(ends[1].input, b"");
    }
    exchange(&mut bystanders, [100, 100]);
}

#[test]
#[ignore = "needs an RDMA device, and the process to itself: make test-rdma"]
fn an_ended_link_releases_its_memory_and_descriptors() {
    let held = || {
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let pinned = status.lines().find(|line| line.starts_with("VmPin")).unwrap().to_owned();
        (pinned, fs::read_dir("/proc/self/fd").unwrap().count())
    };
    // The libraries keep the device open from their first use.
    drop(linked(Transport::Rdma));
    let before = held();
    let mut ends = linked(Transport::Rdma);
    exchange(&mut ends, [100, 100]);
    assert_ne!(held().0, before.0);
    drop(ends);
    assert_eq!(held(), before);
}
