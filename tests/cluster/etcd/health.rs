//! What a healthy cluster asks of etcd, and what its signals say when etcd or peers fail it.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::harness::{
    Process, SMALL, Signal, Site, fails, http, http_body, logs, seeded_rng, succeeds, wait_until,
    xorcache,
};

fn revision(site: &Site) -> u64 {
    let read: Value = site.etcd.ctl("get nothing -w json").parse().unwrap();
    read["header"]["revision"].as_u64().unwrap()
}

fn json(site: &Site, node: usize, target: &str) -> Value {
    http_body(site.sandbox.addr(100 + node), target).parse().unwrap()
}

fn wait_whole(site: &Site) {
    let is_whole =
        |node: usize| http_body(site.sandbox.addr(100 + node), "/readyz?whole") == "ready\n";
    wait_until("a whole cluster", || (0..3).all(is_whole));
}

fn wait_metric(site: &Site, line: &str) {
    let metrics = || http_body(site.sandbox.addr(100), "/metrics");
    wait_until(line, || metrics().lines().any(|found| found == line));
}

#[test]
fn a_healthy_cluster_writes_nothing_and_still_knows_its_sizes() {
    let (site, mut rng) = (Site::start(1, ""), seeded_rng());
    let _nodes = site.cluster("");
    wait_whole(&site);
    // A follower's first report may come after its owner's.
    let reported = |shard: &Value| shard["converted_bytes"] == 0;
    let shards = || -> Vec<Value> {
        let groups = json(&site, 0, "/status")["groups"].as_array().unwrap().clone();
        groups.iter().flat_map(|group| group["shards"].as_array().unwrap().clone()).collect()
    };
    wait_until("every report", || shards().iter().all(reported));

    let (before, start, mut client) = (revision(&site), Instant::now(), site.client(1));
    for key in (0..).take_while(|&key| key < 1000 || start.elapsed() < Duration::from_secs(2)) {
        client.set(&format!("key-{}", key % 2000), &vec![b'x'; rng.usize(10..60_000)]);
    }
    wait_until("every shard's size", || !shards().iter().any(reported));
    let plan = || http_body(site.sandbox.addr(100), "/plan?remove=n2");
    wait_until("a shrink not to fit", || plan().contains("2 nodes would have room for"));
    let plan = json(&site, 0, "/plan?add=n3");
    assert!(plan["resize"]["planned"]["slot_bytes"].as_u64().unwrap() > 1 << 20, "{plan}");
    assert_eq!(revision(&site), before);
}

#[test]
fn an_etcd_that_is_nearly_full_or_full_shows_in_every_signal() {
    let site = Site::start(1, "--quota-backend-bytes 8000000");
    let _nodes = site.cluster("");
    wait_whole(&site);
    let admin = site.sandbox.addr(100);
    let doctor = || xorcache(&format!("doctor {} --cluster test", site.etcd_flags));
    let filler = site.write("filler", "x".repeat(100_000));
    let put = || {
        let mut put = Command::new("etcdctl");
        put.args(["--endpoints", &site.etcd.urls(), "put", "filler"]);
        put.stdin(fs::File::open(&filler).unwrap()).output().unwrap().status.success()
    };
    let size = || {
        let status: Value = site.etcd.ctl("endpoint status -w json").parse().unwrap();
        status[0]["Status"]["dbSize"].as_u64().unwrap()
    };
    while size() < 6_500_000 {
        assert!(put());
    }
    wait_until("a warning", || http_body(admin, "/readyz?whole").contains("etcd is nearly full"));
    wait_metric(&site, "xorcache_etcd_quota_bytes 8000000");
    wait_metric(&site, "xorcache_etcd_refusing 0");
    assert!(succeeds(doctor()).contains("warn  etcd writes    etcd is nearly full"));

    while put() {}
    wait_metric(&site, "xorcache_etcd_refusing 1");
    wait_metric(&site, "xorcache_cluster_whole 0");
    assert!(http_body(admin, "/readyz?whole").contains("NOSPACE"));
    assert_eq!(http_body(admin, "/readyz"), "ready\n");
    fails(doctor(), 1, "etcd writes");
    fails(xorcache(&format!("status --admin {admin}")), 1, "unable to fail over");

    site.etcd.ctl(&format!("compact --physical {}", revision(&site)));
    site.etcd.ctl("defrag");
    site.etcd.ctl("alarm disarm");
    wait_whole(&site);
}

#[test]
fn a_user_who_may_no_longer_write_is_found_out_before_a_failover_needs_it() {
    let mut site = Site::start(1, "--bcrypt-cost 4");
    let grant = |rights| format!("role grant-permission cache --prefix {rights} /xorcache/test/");
    for command in ["user add root:root", "user add cache:sesame", "role add cache"] {
        site.etcd.ctl(command);
    }
    for command in [&grant("readwrite"), "user grant-role cache cache", "auth enable"] {
        site.etcd.ctl(command);
    }
    let password = site.write("password", "sesame");
    site.etcd_flags += &format!(" --etcd-user cache --etcd-password-file {password}");
    let _nodes = site.cluster("");
    site.etcd.ctl(&format!("--user root:root {}", grant("read")));
    fails(xorcache(&format!("doctor {} --cluster test", site.etcd_flags)), 1, "etcd writes");
    wait_metric(&site, "xorcache_etcd_refusing 1");
    site.etcd.ctl(&format!("--user root:root {}", grant("readwrite")));
    wait_metric(&site, "xorcache_etcd_refusing 0");
}

#[test]
fn an_etcd_without_its_gateway_is_named_with_the_fix() {
    let site = Site::start(1, "--enable-grpc-gateway=false");
    logs(&site.serve(0, ""), "enable-grpc-gateway: true");
}

#[test]
fn with_etcd_down_and_a_node_dead_no_signal_says_that_all_is_well() {
    let mut site = Site::start(1, "");
    let mut nodes = site.cluster("");
    wait_whole(&site);
    let admin = site.sandbox.addr(100);
    let status = || xorcache(&format!("status --admin {admin}"));
    succeeds(status());

    site.etcd.kill(0);
    wait_until("the outage to show", || http(admin, "GET /readyz?whole").contains(" 503 "));
    assert_eq!(http_body(admin, "/readyz"), "ready\n");
    fails(status(), 1, "out of touch with the coordinator");

    nodes[2].signal(Signal::KILL);
    wait_until("the death to show", || http(admin, "GET /readyz").contains(" 503 "));
    for line in ["cluster_tolerates 0", "cluster_serving 0", "cluster_nodes_down 1"] {
        wait_metric(&site, &format!("xorcache_{line}"));
    }
    // The column that it owned, and the one that it followed.
    assert_eq!(site.client(0).stats().number("columns_unreachable"), 2);
    let mut shown = status();
    assert_eq!(shown.wait_exit(), Some(1));
    assert!(shown.stdout().contains("not serving every key\nfailures tolerated: 0\n"));
    assert_eq!(http_body(admin, "/healthz"), "ok\n");

    site.etcd.restart(&[0]);
    wait_until("the failover", || http_body(admin, "/readyz") == "ready\n");
}

#[test]
fn the_last_of_three_copies_is_ready() {
    let site = Site::start(1, "");
    let flags = SMALL.replace("copies:2", "copies:3");
    succeeds(site.init(&format!("{flags} --node n0,n1,n2 --lease 1s")));
    let mut nodes = site.serve_all(&[""; 3]);
    nodes.iter_mut().for_each(Process::wait_ready);
    wait_whole(&site);
    nodes[1..].iter_mut().for_each(|node| node.signal(Signal::KILL));
    let shards = |node: usize| json(&site, 0, "/status")["nodes"][node]["shards"].clone();
    wait_until("both to be dropped", || shards(1) == 0 && shards(2) == 0);
    site.client(0).set("key", b"value");
    wait_until("readiness", || http_body(site.sandbox.addr(100), "/readyz") == "ready\n");
    assert!(http(site.sandbox.addr(100), "GET /readyz?whole").contains(" 503 "));
}
