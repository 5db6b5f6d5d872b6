//! Defining a cluster, and being let into it or refused.

use std::collections::HashMap;

use xxhash_rust::xxh3::xxh3_64;

use crate::harness::{Process, SMALL, Signal, Site, fails, logs, succeeds, xorcache};

#[test]
fn nodes_wait_for_etcd_and_then_for_init_which_seats_them() {
    let mut site = Site::start(1, "");
    site.etcd.kill(0);
    let flags = ["--zone a", "--zone b", "--zone c", "--spare"];
    let mut nodes = site.serve_all(&flags);
    nodes.iter().for_each(|node| logs(node, "waiting: cannot reach etcd"));
    site.etcd.restart(&[0]);
    nodes.iter().for_each(|node| logs(node, "waiting for `xorcache init`"));

    fails(site.init(""), 2, "needs at least 6 nodes, and 3 have registered");
    fails(site.init(&format!("{SMALL} --node n0@b,n1")), 2, "n0 is in zone \"a\"");
    assert!(succeeds(site.init(SMALL)).contains("nodes: n0@a, n1@b, n2@c\n"));
    nodes.iter_mut().for_each(Process::wait_ready);
    site.client(3).set("key", b"value");
    assert_eq!(site.client(0).get("key").unwrap(), b"value");
}

#[test]
fn init_repeats_harmlessly_and_never_overwrites() {
    let site = Site::start(1, "");
    let init = |flags: &str| site.init(&format!("{SMALL} {flags}"));
    fails(init("--node a@x,b@x"), 2, "add nodes in another zone");
    fails(init("--node a,a"), 2, "two nodes are named");
    fails(init("--node a,b/c"), 2, "b/c");
    assert_eq!(site.etcd.ctl("get --prefix /"), "");

    succeeds(init("--node a --node b"));
    let stored = site.etcd.ctl("get --prefix /");
    assert!(succeeds(init("--node b,a")).contains("already defined"));
    assert!(succeeds(init("")).contains("already defined"));
    fails(init("--node a,c"), 2, "its nodes are a, b");
    fails(init("--lease 1s"), 2, "lease_ms is 500, not 1000");
    assert_eq!(site.etcd.ctl("get --prefix /"), stored);
    succeeds(init("--node a,c --cluster test2"));
}

#[test]
fn a_node_that_contradicts_the_cluster_is_refused_before_it_displaces_its_namesake() {
    let site = Site::start(1, "");
    let mut nodes = site.cluster("");
    fails(site.serve(3, "--name n0 --zone elsewhere"), 2, "contradicts the cluster's layout");
    fails(site.serve(3, "--name n0 -m 8"), 2, "defined with 16 MiB per node");
    assert!(!nodes[0].has_exited());

    let mut successor = site.serve(3, "--name n0 -m 1G -I 2m");
    fails(nodes.remove(0), 1, "this node has been replaced");
    successor.wait_ready();
    logs(&successor, "-m is ignored");
    logs(&successor, "-I is ignored");
    successor.signal(Signal::TERM);
    succeeds(successor);
}

#[test]
fn a_name_with_the_hash_of_another_is_refused() {
    let mut seen = HashMap::new();
    let mut names = (0..).map(|number| format!("n{number}"));
    let collide =
        |name: String| Some((seen.insert(xxh3_64(name.as_bytes()) as u32, name.clone())?, name));
    let (first, second) = names.find_map(collide).unwrap();
    let site = Site::start(1, "");
    let node = site.serve(0, &format!("--name {first}"));
    logs(&node, "waiting for `xorcache init`");
    fails(site.serve(1, &format!("--name {second}")), 1, "have one hash");
    assert!(!node.has_exited());
}

#[test]
fn flags_that_would_leave_a_node_open_or_alone_are_refused() {
    let joining = "serve --etcd 127.0.0.1:1 --cluster test --name n0";
    for (args, cause) in [
        (format!("{joining} --peer 0.0.0.0 --advertise 127.0.0.1"), "--secret-file"),
        (format!("{joining} --peer 0.0.0.0"), "--advertise"),
        (format!("{joining} --secret-file /dev/null"), "is empty"),
        (format!("{joining} --etcd-ca /dev/null"), "not an https:// URL"),
        (format!("{joining} --etcd-user me"), "--etcd-password-file"),
        ("serve --cluster test --name n0".into(), "--etcd"),
        ("serve --spare".into(), "--etcd"),
    ] {
        fails(xorcache(&args), 2, cause);
    }
}

#[test]
fn a_node_runs_from_a_file_as_windows_saves_it_and_flags_override_the_file() {
    let site = Site::start(1, "");
    let mut nodes = site.cluster("");
    drop(nodes.remove(0));
    site.write("same-secret", "\u{feff}a secret for the tests\r\n");
    let text = format!(
        "\u{feff}etcd = ['{}']\r\ncluster = 'test'\r\nname = 'n0'\r\nthreads = 1\r\n\
         listen = '127.0.0.2'\r\nmemory-limit = '16 MiB'\r\nsecret_file = 'same-secret'\r\n",
        site.etcd.urls(),
    );
    let path =
        site.write("n0.toml", Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)));
    let address = site.sandbox.addr(0);
    let args = format!("serve --config {path} -l 127.0.0.1 -p {}", address.port());
    nodes.insert(0, xorcache(&args));
    nodes[0].wait_ready();
    assert!(nodes[0].stdout().starts_with(&format!("ready on {address} (node n0")));
    site.check_failover(&mut nodes);
}
