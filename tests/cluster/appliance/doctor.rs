//! `xorcache doctor`, as a cluster is set up and as it breaks.

use std::fs;
use std::net::TcpStream;

use crate::harness::{
    Client, Process, SMALL, Sandbox, Scratch, Signal, Site, http_body, succeeds, wait_until,
    xorcache,
};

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

#[test]
fn it_catches_a_wrong_secret_ignored_limits_and_an_etcd_on_too_few_hosts() {
    let site = Site::start(1, "");
    let nodes = site.cluster("");
    let flags = |secret: &str, more: &str| {
        format!("{} --cluster test --name n0 --secret-file {secret} {more}", site.etcd_flags)
    };
    let (right, wrong) = (site.path("secret"), site.write("wrong", "another cluster's secret"));
    examine(&flags(&right, "-m 16"), 0, &["ok handshake", "ok limits", "warn etcd hosts"]);
    assert!(nodes.iter().all(|node| !node.stderr().contains("no link")));
    examine(&flags(&wrong, ""), 1, &["FAIL handshake no link with"]);
    // Without peer ports to try, it asks the admin ports.
    examine(&flags(&wrong, "--transport rdma"), 1, &["FAIL handshake no link with"]);
    examine(&flags(&right, "-m 32"), 1, &["FAIL limits -m is ignored"]);
    examine(&flags(&right, "-I 2k"), 1, &["FAIL limits -I is ignored"]);
}

#[test]
fn it_reads_the_snapshots_as_a_restore_would() {
    let (sandbox, files) = (Sandbox::acquire(), Scratch::create());
    let flags = format!("-t 1 --data-dir {}", files.path("data").display());
    let mut server = Process::xorcache(&sandbox, &format!("serve {flags}"));
    server.wait_ready();
    Client::connect(sandbox.addr(0)).set("key", &[b'x'; 10_000]);
    server.signal(Signal::TERM);
    succeeds(server);
    let flags = format!("{flags} -p {}", sandbox.addr(0).port());
    let paths = fs::read_dir(files.path("data")).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| path.extension().is_some_and(|it| it == "snapshot"));
    let path = paths.max_by_key(|path| path.metadata().unwrap().len()).unwrap();
    let sound = fs::read(&path).unwrap();
    let mut damaged = sound.clone();
    damaged[5000] ^= 1;
    fs::write(&path, damaged).unwrap();
    examine(&flags, 1, &["FAIL snapshots"]);
    fs::write(&path, sound).unwrap();
    examine(&flags, 0, &["ok snapshots"]);
}
