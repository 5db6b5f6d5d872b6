//! Clusters on the Soft-RoCE device of `hw/softroce-vm`. `make test-rdma` runs them there.

use std::process::Command;
use std::{env, fs};

use crate::harness::{
    BINARY, MIB, Process, SMALL, Sandbox, Server, Site, seeded_rng, succeeds, wait_until, xorcache,
};
use crate::transport::bench_link;
use crate::workload::{Misses, Model, Writers};

const NODES: usize = 6;
/// Each link is counted at both its ends.
const LINK_ENDS: u64 = (NODES * (NODES - 1)) as u64;
const BALLAST_BYTES: usize = 4 * MIB;
const PACKET_BYTES: usize = 4096;

/// These tests take the device away, so they run nowhere but in the guest.
fn device_ip() -> String {
    env::var("SOFTROCE_IP").expect("this test runs only under hw/softroce-vm")
}

/// The emulator is slow, hence the lease.
fn flags(transport: &str) -> String {
    format!("--transport {transport} --peer-listen {} -m 32 --lease 10s", device_ip())
}

fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

fn run(line: &str) {
    assert_eq!(Process::spawn(&mut command(line)).wait_exit(), Some(0));
}

fn packets_received() -> usize {
    let counter = fs::read_to_string("/sys/class/infiniband/rxe0/ports/1/hw_counters/rcvd_pkts");
    counter.unwrap().trim().parse().unwrap()
}

#[track_caller]
fn wait_for_links(server: &Server, rdma: u64, tcp: u64) {
    wait_until(format!("{rdma} link ends on RDMA and {tcp} on TCP"), || {
        (server.total("peer_links_rdma"), server.total("peer_links_tcp")) == (rdma, tcp)
    });
}

/// Runs `xorcache local --transport rdma` behind `wrapper`, and expects it to name `cause`.
#[track_caller]
fn expect_refusal(wrapper: &str, flags: &str, cause: &str) {
    let sandbox = Sandbox::acquire();
    let port = sandbox.addr(0).port();
    let args = format!("local -p {port} {flags}");
    let mut process = Process::spawn(command(wrapper).arg(BINARY).args(args.split_whitespace()));
    assert_eq!(process.wait_exit(), Some(1));
    assert!(process.stderr().contains(&format!("--transport rdma: {cause}")));
}

#[test]
#[ignore = "needs the Soft-RoCE guest: make test-rdma"]
fn a_cluster_on_rdma_alone_loses_two_nodes_heals_and_scrubs_clean() {
    let mut rng = seeded_rng();
    let mut server = Server::cluster(NODES, &format!("{} --recovery-plan crr", flags("rdma")));
    wait_for_links(&server, LINK_ENDS, 0);
    let (mut ballast, before) = (Model::new(Misses::Forbidden), packets_received());
    ballast.fill(&mut server.client(2), &mut rng, BALLAST_BYTES);
    // Every byte goes to both parities.
    assert!(packets_received() - before >= 2 * BALLAST_BYTES / PACKET_BYTES);

    let writers = Writers::start(&server, &[2, 3, 4, 5], Misses::Forbidden, &mut rng);
    writers.advance(5);
    let before = packets_received();
    server.kill(&[0, 1]);
    writers.advance(5);
    [0, 1].into_iter().for_each(|node| server.wait_restarted(node));
    writers.finish(&server);
    server.wait_settled(2);
    let recovered_bytes = server.total("recovery_bytes_received") as usize;
    assert!(recovered_bytes > 0 && packets_received() - before >= recovered_bytes / PACKET_BYTES);

    ballast.verify(&mut server.client(0));
    let admin = server.ports[2].admin;
    let scrubbed = succeeds(xorcache(&format!("scrub --admin {admin}")));
    assert!(scrubbed.ends_with("in 6 groups: 0 units disagreed, 0 values were dropped\n"));
    assert!(!scrubbed.contains("checked 0 units"));
    wait_for_links(&server, LINK_ENDS, 0);
    assert_eq!(server.total("peer_errors") + server.total("crc_failures"), 0);
}

#[test]
#[ignore = "needs the Soft-RoCE guest: make test-rdma"]
fn one_node_may_have_only_tcp() {
    let server = Server::cluster(NODES, &flags("auto,auto,tcp,auto,auto,auto"));
    let tcp_ends = 2 * (NODES as u64 - 1);
    wait_for_links(&server, LINK_ENDS - tcp_ends, tcp_ends);
    let mut ballast = Model::new(Misses::Forbidden);
    ballast.fill(&mut server.client(2), &mut seeded_rng(), MIB);
    ballast.verify(&mut server.client(5));
    assert!(server.client(2).stats().number("peer_links_rdma") == 0);
}

#[test]
#[ignore = "needs the Soft-RoCE guest: make test-rdma"]
fn links_fall_back_when_the_device_is_removed_under_load() {
    // Soft-RoCE's removal ends only when its last user has, so this must be dropped after them.
    let mut removal;
    let server = Server::cluster(NODES, &format!("{} --no-restart", flags("auto")));
    wait_for_links(&server, LINK_ENDS, 0);
    let writers = Writers::start(&server, &[0, 1, 2, 3], Misses::Forbidden, &mut seeded_rng());
    writers.advance(5);
    removal = Process::spawn(&mut command("rdma link delete rxe0"));
    wait_for_links(&server, 0, LINK_ENDS);
    writers.advance(5);
    writers.finish(&server);
    assert_eq!(server.live_nodes().len(), NODES);
    assert_eq!(server.total("recovery_bytes_received"), 0, "the cluster dropped a node");
    assert_eq!(server.process.stderr().matches(" uses TCP: ").count() as u64, LINK_ENDS / 2);
    drop(server);
    assert_eq!(removal.wait_exit(), Some(0));

    expect_refusal("env", &format!("{} --code copies:2", flags("rdma")), "no RDMA device;");
    run("rdma link add rxe0 type rxe netdev roce0");
}

#[test]
#[ignore = "needs the Soft-RoCE guest: make test-rdma"]
fn a_refusal_names_its_cause() {
    let pair = format!("{} --code copies:2", flags("rdma"));
    expect_refusal("env", &format!("{pair} --peer-listen 127.0.0.1"), "no RDMA device has the");
    // Room for one link, but not for the two that each of three nodes needs.
    let limited = "prlimit --memlock=3000000 setpriv --bounding-set -ipc_lock";
    expect_refusal(limited, &format!("{pair} --code copies:3"), "the memlock limit is too low");
    run("ip link set roce0 down");
    expect_refusal("env", &pair, "RDMA port down on rxe0");
    run("ip link set roce0 up");
}

#[test]
#[ignore = "needs the Soft-RoCE guest: make test-rdma"]
fn bench_link_measures_rdma_sleeping_and_spinning() {
    let sandbox = Sandbox::acquire();
    let address = format!("{}:{}", device_ip(), sandbox.addr(0).port()).parse().unwrap();
    bench_link(address, "--transport rdma", "rdma");
    bench_link(address, "--transport auto --busy-poll", "rdma");
}

#[test]
#[ignore = "needs the Soft-RoCE guest: make test-rdma"]
fn serve_uses_rdma_on_a_wildcard_address_after_giving_up_root() {
    let site = Site::start(1, "");
    succeeds(site.init(&format!("{SMALL} --node n0,n1 --lease 10s")));
    let flags = format!("--transport rdma --peer 0.0.0.0 --advertise {} -u nobody", device_ip());
    let mut nodes = [0, 1].map(|node| site.serve(node, &flags));
    nodes.iter_mut().for_each(Process::wait_ready);
    site.client(0).set("key", b"value");
    assert_eq!(site.client(1).get("key").unwrap(), b"value");
    assert_eq!(site.client(1).stats().number("peer_links_rdma"), 1);
}
