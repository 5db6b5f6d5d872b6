//! Clusters on the Soft-RoCE device of `hw/softroce-vm`. `make test-rdma` runs them there.

use std::process::Command;
use std::sync::LazyLock;
use std::{env, fs};

use crate::harness::{
    BINARY, Client, MIB, Process, SMALL, Sandbox, Scratch, Server, Site, fails, logs, seeded_rng,
    succeeds, wait_until, xorcache,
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

/// `xorcache local` with tests/fixtures/verbs.c in front of the libraries.
struct Doctored {
    process: Process,
    sandbox: Sandbox,
    nodes: usize,
}

impl Doctored {
    /// `setting` is an environment variable of verbs.c, with its value.
    fn start(setting: &str, nodes: usize, more_flags: &str) -> Doctored {
        static LIBRARY: LazyLock<String> = LazyLock::new(|| {
            let library = env::temp_dir().join("verbs.so").display().to_string();
            let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/verbs.c");
            run(&format!("cc -shared -fPIC -o {library} {source}"));
            library
        });
        let sandbox = Sandbox::acquire();
        let process = Process::spawn(&mut command(&format!(
            "env LD_PRELOAD={} {setting} {BINARY} local -p {} --nodes {nodes} --code copies:2 {} \
             {more_flags}",
            *LIBRARY,
            sandbox.addr(0).port(),
            flags("auto"),
        )));
        Doctored { process, sandbox, nodes }
    }

    fn client(&self, node: usize) -> Client {
        Client::connect(self.sandbox.addr(node))
    }

    #[track_caller]
    fn wait_for_links(&mut self, field: &str, ends: u64) {
        self.process.wait_ready();
        wait_until(format!("{field} to add up to {ends}"), || {
            (0..self.nodes).map(|node| self.client(node).stats().number(field)).sum::<u64>() == ends
        });
    }
}

#[test]
#[ignore = "needs the Soft-RoCE guest: make test-rdma"]
fn workers_serve_by_tcp_while_a_route_is_not_resolved_and_then_move_to_rdma() {
    let files = Scratch::create();
    let lock = files.path("lock");
    fs::write(&lock, "").unwrap();
    let mut cluster = Doctored::start(&format!("VERBS_ROUTE_LOCK={}", lock.display()), 2, "");
    cluster.wait_for_links("peer_links_tcp", 2);
    let mut model = Model::new(Misses::Forbidden);
    model.fill(&mut cluster.client(0), &mut seeded_rng(), MIB);
    fs::remove_file(lock).unwrap();
    cluster.wait_for_links("peer_links_rdma", 2);
    model.verify(&mut cluster.client(1));
}

/// The last node's three dials take longer than half a lease in all, though none does alone.
#[test]
#[ignore = "needs the Soft-RoCE guest: make test-rdma"]
fn dials_that_queue_past_their_deadline_still_end_on_rdma() {
    Doctored::start("VERBS_ROUTE_SECS=2", 4, "").wait_for_links("peer_links_rdma", 12);
}

#[test]
#[ignore = "needs the Soft-RoCE guest: make test-rdma"]
fn queues_are_made_off_the_workers_with_a_vector_each_and_relaxed_ordering() {
    let mut cluster = Doctored::start("", 2, "-t 2");
    cluster.wait_for_links("peer_links_rdma", 4);
    let log = cluster.process.stderr();
    let seen = ["vector 0", "vector 1", "relaxed 1", "relaxed 0", "on worker"];
    let seen = seen.map(|it| log.lines().any(|line| line.contains("verbs: ") && line.contains(it)));
    assert_eq!(seen, [true, true, true, false, false]);
}

#[test]
#[ignore = "needs the Soft-RoCE guest: make test-rdma"]
fn an_iwarp_device_is_left_alone() {
    let mut cluster = Doctored::start("VERBS_IWARP=1", 2, "");
    cluster.process.wait_ready();
    assert!(cluster.process.stderr().contains("peer links use TCP: rxe0 is an iWARP device"));
    cluster.wait_for_links("peer_links_tcp", 2);
    drop(cluster);
    let Doctored { process, sandbox: _ports, .. } =
        Doctored::start("VERBS_IWARP=1", 2, "--transport rdma");
    fails(process, 1, "--transport rdma: rxe0 is an iWARP device");
}

#[test]
#[ignore = "needs the Soft-RoCE guest: make test-rdma"]
fn a_port_that_goes_down_is_logged_and_the_links_of_every_worker_fall_back() {
    /// Soft-RoCE connects no more once its port has gone down under live connections.
    struct Renewal;
    impl Drop for Renewal {
        fn drop(&mut self) {
            run("rdma link delete rxe0");
            run("ip link set roce0 up");
            run("rdma link add rxe0 type rxe netdev roce0");
        }
    }
    let _after_the_server = Renewal;
    let server = Server::cluster(2, &format!("{} --code copies:2 -t 2", flags("auto")));
    wait_for_links(&server, 4, 0);
    server.client(0).set("key", b"value");
    run("ip link set roce0 down");
    logs(&server.process, "RDMA device rxe0: port error");
    wait_for_links(&server, 0, 4);
    assert_eq!(server.client(1).get("key").unwrap(), b"value");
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
    // In the emulator, some links may have begun on TCP.
    let fallbacks = || server.process.stderr().matches(" uses TCP: ").count() as u64;
    let before = fallbacks();
    removal = Process::spawn(&mut command("rdma link delete rxe0"));
    wait_for_links(&server, 0, LINK_ENDS);
    writers.advance(5);
    writers.finish(&server);
    assert_eq!(server.live_nodes().len(), NODES);
    assert_eq!(server.total("recovery_bytes_received"), 0, "the cluster dropped a node");
    assert_eq!(fallbacks() - before, LINK_ENDS / 2);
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
