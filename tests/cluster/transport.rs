//! `--transport`, `--busy-poll` and `bench link`, as far as they need no RDMA device.

use std::net::SocketAddr;

use crate::harness::{LONG_LEASE, MIB, Sandbox, Server, seeded_rng, wait_until, xorcache};
use crate::workload::{Misses, Model};

/// Runs both ends of `bench link`, and checks the report.
pub fn bench_link(address: SocketAddr, flags: &str, expected_transport: &str) {
    let end = |role: &str| xorcache(&format!("bench link {address} {flags} {role}"));
    let mut listener = end("--listen");
    listener.wait_ready();
    let mut measurer = end("--duration 200ms --json");
    assert_eq!((measurer.wait_exit(), listener.wait_exit()), (Some(0), Some(0)));
    let report: serde_json::Value = serde_json::from_str(&measurer.stdout()).unwrap();
    assert_eq!(report["transport"], expected_transport);
    for figure in ["/round_trips", "/round_trip_us/p99", "/gigabits_per_sec"] {
        assert!(report.pointer(figure).unwrap().as_f64().unwrap() > 0.0, "{figure} in {report}");
    }
}

#[test]
fn bench_link_measures_tcp() {
    let sandbox = Sandbox::acquire();
    bench_link(sandbox.addr(0), "--transport tcp", "tcp");
}

#[test]
fn auto_says_why_it_uses_tcp_and_spinning_workers_serve() {
    let server = Server::cluster(2, &format!("--code copies:2 --busy-poll {LONG_LEASE}"));
    let mut ballast = Model::new(Misses::Forbidden);
    ballast.fill(&mut server.client(0), &mut seeded_rng(), MIB);
    ballast.verify(&mut server.client(1));
    wait_until("both ends to count the link", || server.total("peer_links_tcp") == 2);
    assert_eq!(server.total("peer_links_rdma"), 0);
    assert_eq!(server.process.stderr().matches("peer links use TCP: ").count(), 2);
}

#[cfg(not(feature = "rdma"))]
#[test]
fn rdma_is_refused_by_a_build_without_it() {
    let sandbox = Sandbox::acquire();
    let mut process = crate::harness::Process::xorcache(&sandbox, "local --transport rdma");
    assert_eq!(process.wait_exit(), Some(1));
    assert!(process.stderr().contains("--transport rdma: built without the feature `rdma`"));
}
