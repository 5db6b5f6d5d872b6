//! `xorcache doctor`, as a cluster is set up and as it breaks.

use std::net::TcpStream;

use crate::harness::{Process, SMALL, Signal, Site, http_body, succeeds, wait_until, xorcache};

/// Checks the exit status, and that each of `lines` begins one of the report's.
#[track_caller]
fn examine(flags: &str, status: i32, lines: &[&str]) {
    let mut doctor = xorcache(&format!("doctor {flags}"));
    assert_eq!(doctor.wait_exit(), Some(status));
    let squeeze = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    let report: Vec<_> = doctor.stdout().lines().map(squeeze).collect();
    for wanted in lines {
        assert!(report.iter().any(|line| line.starts_with(wanted)), "no {wanted:?}");
    }
    let count = |start| report.iter().filter(|line| line.starts_with(start)).count();
    assert_eq!(count("fix: "), count("warn ") + count("FAIL "), "each fault needs its fix");
}

#[test]
fn it_follows_a_cluster_from_nothing_to_a_dead_peer() {
    let site = Site::start(1, "");
    let (urls, port) = (site.etcd.urls(), site.sandbox.addr(0).port());
    let text = format!("etcd = '{urls}'\ncluster = 'test'\nname = 'n0'\nport = {port}\n");
    let file = format!("--config {}", site.write("node.toml", text));
    examine(&file, 1, &["ok io_uring", "ok etcd 1 of 1", "FAIL definition", "fix: xorcache init"]);

    succeeds(site.init(&format!("{SMALL} --node n0,n1,n2 --lease 1s")));
    examine(&file, 0, &["ok definition copies:2, 16 MiB", "warn cluster", "fix: start the node"]);

    let mut nodes = site.serve_all(&[""; 3]);
    nodes.iter_mut().for_each(Process::wait_ready);
    let readiness = || http_body(site.sandbox.addr(100), "/readyz?whole");
    wait_until("a whole cluster", || readiness() == "ready\n");
    examine(&file, 0, &["ok peers the ports of all 2", "ok cluster whole; failures tolerated: 1"]);

    nodes[2].signal(Signal::KILL);
    wait_until("the death to show", || readiness() != "ready\n");
    wait_until("its peer port to close", || TcpStream::connect(site.sandbox.addr(202)).is_err());
    examine(&file, 1, &["FAIL peers cannot reach n2 at", "fix: start those nodes"]);
}

#[test]
fn it_checks_the_host_even_if_the_flags_are_wrong() {
    examine("--config /no/such/file", 1, &["FAIL configuration cannot read", "ok kernel Linux"]);
    examine("-m 900t", 1, &["ok configuration a single unprotected cache", "FAIL memory"]);
}
