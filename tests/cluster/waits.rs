//! Nothing that an operator or a probe asks for waits for what will never come.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use crate::harness::{
    Cluster, MIB, Node, Process, SMALL, Sandbox, Scratch, Server, Signal, Site, fails, http_body,
    seeded_rng, succeeds, wait_served, wait_until, xorcache,
};
use crate::workload::{Misses, Model};

/// Commands stop waiting after 6 s.
const IMPATIENT: &str = "--lease 1s --give-up-after 4s";

fn resize(cluster: &Server, nodes: usize) -> Process {
    xorcache(&format!("local resize {nodes} -p {}", cluster.addr(0).port()))
}

#[test]
fn a_cluster_grows_though_its_new_node_takes_the_seat_of_one_that_dies() {
    let cluster = Server::launch("-m 16");
    let mut model = Model::new(Misses::Forbidden);
    model.fill(&mut cluster.client(0), &mut seeded_rng(), MIB);
    let growth = resize(&cluster, 7);
    wait_served(cluster.sandbox.addr(6));
    cluster.kill(&[3]);
    succeeds(growth);
    assert_eq!(cluster.whole_status().seated().len(), 7);
    model.verify(&mut cluster.client(0));
}

#[test]
fn a_resize_names_the_dead_node_that_it_waited_for() {
    let cluster = Server::cluster(3, &format!("{SMALL} {IMPATIENT} --no-restart"));
    let growth = resize(&cluster, 4);
    wait_served(cluster.sandbox.addr(3));
    Node::at(cluster.sandbox.addr(3), cluster.process.pid()).kill();
    fails(growth, 1, "no progress for 6s: node-3 has exited");
}

#[test]
fn a_drain_names_the_dead_spare_that_it_waited_for() {
    // At this rate the spare has not got the shards by the time that it dies.
    let flags = format!("{SMALL} {IMPATIENT} --no-restart --spares 1 --recovery-rate 1M");
    let cluster = Server::cluster(3, &flags);
    let spare = Node::at(cluster.sandbox.addr(3), cluster.process.pid());
    Model::new(Misses::Forbidden).fill(&mut cluster.client(0), &mut seeded_rng(), 4 * MIB);
    let drain = xorcache(&format!("drain node-1 {}", cluster.admin_flags()));
    wait_until("the spare to take the seat", || cluster.status(0).seated().contains(&3));
    spare.kill();
    fails(drain, 1, "no progress for 6s: node-3 has exited");
}

#[test]
fn no_command_waits_for_a_dead_node_that_nobody_can_drop() {
    let (mut site, files) = (Site::start(1, ""), Scratch::create());
    succeeds(site.init(&format!("{SMALL} --node n0,n1,n2,n3 {IMPATIENT} --recovery-rate 1M")));
    let directories = [0, 1, 2, 3]
        .map(|node| format!("--data-dir {}", files.path(&format!("n{node}")).display()));
    let mut nodes = site.serve_all(&directories.each_ref().map(String::as_str));
    nodes.iter_mut().for_each(Process::wait_ready);
    Model::new(Misses::Forbidden).fill(&mut site.client(0), &mut seeded_rng(), 4 * MIB);
    let (admin, secret) = (site.sandbox.addr(100), site.path("secret"));
    let run = |command| xorcache(&format!("{command} --admin {admin} --secret-file {secret}"));

    let removal = run("remove n3");
    wait_until("the shrink to begin", || removal.stdout().contains("4 -> 3 nodes"));
    site.etcd.kill(0);
    nodes[1].signal(Signal::KILL);
    nodes[1].wait_exit();
    for command in [removal, run("scrub"), run("snapshot")] {
        fails(command, 1, "no progress for 6s: n0 does not hear the coordinator");
    }
}

#[test]
fn idle_and_slow_admin_connections_make_way_for_a_probe() {
    let sandbox = Sandbox::acquire();
    let admin = sandbox.addr(100);
    let mut node = Process::xorcache(&sandbox, &format!("serve -t 1 --admin {admin}"));
    node.wait_ready();
    let descriptors = || fs::read_dir(format!("/proc/{}/fd", node.pid())).unwrap().count();
    let before = descriptors();
    // Silent, stuck in the head, and answered but never closing.
    let openings = ["", "GET /healthz HTTP/1.1\r\nHost:", "GET / HTTP/1.1\r\n\r\n"];
    let connect = |opening: &str| {
        let mut socket = TcpStream::connect(admin).unwrap();
        socket.write_all(opening.as_bytes()).unwrap();
        socket
    };
    let _crowd: Vec<_> = openings.into_iter().cycle().take(600).map(connect).collect();
    let mut last = [""; 64].map(connect);
    assert_eq!(http_body(admin, "/healthz"), "ok\n");
    assert!(descriptors() < before + 160);
    // The probe came after these, and did not wait for any of them to time out.
    for socket in &mut last {
        socket.set_nonblocking(true).unwrap();
        assert_eq!(socket.read(&mut [0]).map_err(|it| it.kind()), Err(ErrorKind::WouldBlock));
    }
}
