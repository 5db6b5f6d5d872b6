//! `status`, `drain`, `remove` and the admin port, under both coordinators.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;

use serde_json::Value;

use crate::harness::{
    Client, LONG_LEASE, MIB, Process, SMALL, Sandbox, Scratch, Signal, Site, fails, http, logs,
    seeded_rng, succeeds, wait_until, xorcache,
};
use crate::workload::{Misses, Model};

/// Someone at a terminal, who talks to one node.
struct Operator {
    admin: SocketAddr,
    flags: String,
}

impl Operator {
    fn at(sandbox: &Sandbox, node: usize, flags: &str) -> Operator {
        Operator { admin: sandbox.addr(100 + node), flags: flags.into() }
    }

    fn run(&self, command: &str) -> Process {
        xorcache(&format!("{command} --admin {} {}", self.admin, self.flags))
    }

    fn status(&self) -> Value {
        succeeds(self.run("status --json")).parse().unwrap()
    }

    /// Each node's state, in the order of their names.
    fn states(&self) -> String {
        let status = self.status();
        let nodes = status["nodes"].as_array().unwrap().iter();
        nodes.map(|node| node["state"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
    }

    #[track_caller]
    fn wait_states(&self, states: &str) {
        wait_until(format!("the nodes to be {states:?}"), || self.states() == states);
    }

    fn http(&self, request: &str) -> String {
        http(self.admin, request)
    }

    fn wait_whole(&self) {
        wait_until("a whole cluster", || self.http("GET /readyz?whole").ends_with("ready\n"));
    }

    /// For three seats and a spare. It takes out the node that it talks to, which is the first.
    fn drain_and_remove(&self, name: &str, mut client: Client) {
        let mut model = Model::new(Misses::Forbidden);
        model.fill(&mut client, &mut seeded_rng(), MIB);
        self.wait_whole();
        self.wait_states("running running running spare");
        assert!(succeeds(self.run(&format!("remove {name} --dry-run"))).contains("3 -> 2 nodes"));
        fails(self.run("drain nobody"), 1, "no node is registered as \"nobody\"");

        assert!(succeeds(self.run(&format!("drain {name}"))).contains("is drained"));
        assert_eq!(self.states(), "drained running running running");
        assert_eq!(self.status()["tolerates"], 1);
        succeeds(self.run(&format!("drain {name}")));
        fails(self.run(&format!("drain {}", name.replace('0', "1"))), 1, "no spare is waiting");
        succeeds(self.run(&format!("remove {name}")));
        model.verify(&mut client);
    }
}

fn with_secret(site: &Site, node: usize) -> Operator {
    Operator::at(&site.sandbox, node, &format!("--secret-file {}", site.path("secret")))
}

/// Where `local` leaves the secret for its first node.
fn left_secret(sandbox: &Sandbox) -> String {
    let user = fs::metadata("/proc/self").unwrap().uid();
    format!("/tmp/xorcache-{user}/{}", sandbox.addr(100))
}

#[test]
fn under_etcd_a_node_is_drained_and_removed() {
    let site = Site::start(1, "");
    let mut nodes = site.cluster(LONG_LEASE);
    nodes.push(site.serve(3, "--spare"));
    with_secret(&site, 0).drain_and_remove("n0", site.client(1));
    logs(&nodes[0], "removed from the cluster");
    succeeds(nodes.remove(0));
    with_secret(&site, 1).wait_states("running running running");
    with_secret(&site, 1).wait_whole();
}

#[test]
fn under_local_a_node_is_drained_and_removed_with_the_secret_that_local_left() {
    let sandbox = Sandbox::acquire();
    let args = format!("local {SMALL} --nodes 3 --spares 1 {LONG_LEASE}");
    let mut local = Process::xorcache(&sandbox, &args);
    local.wait_ready();
    let secret = left_secret(&sandbox);
    assert_eq!(fs::metadata(&secret).unwrap().mode() & 0o777, 0o600);

    Operator::at(&sandbox, 0, "").drain_and_remove("node-0", Client::connect(sandbox.addr(1)));
    logs(&local, "node-3 takes the seat of node-0 (it is draining)");
    logs(&local, "node-3 is handed column 0 by node-0");
    logs(&local, "node-0 has ended: this node has been removed");
    let operator = Operator::at(&sandbox, 1, "");
    operator.wait_states("running running running");
    operator.wait_whole();
    local.signal(Signal::TERM);
    succeeds(local);
    assert!(!fs::exists(secret).unwrap());
}

#[test]
fn removing_a_dead_node_gives_its_seat_to_a_spare_whose_zone_allows_it() {
    let site = Site::start(1, "");
    succeeds(site.init(&format!("{SMALL} --node n0@a,n1@b,n2@c --lease 1s --replace-after 1h")));
    let flags = ["", "", "", "--spare --zone b"];
    let mut nodes = site.serve_all(&flags);
    nodes.iter_mut().for_each(Process::wait_ready);
    let operator = with_secret(&site, 2);
    operator.wait_states("running running running spare");
    fails(operator.run("drain n0"), 1, "no spare fits");

    site.client(1).set("key", b"value");
    operator.wait_whole();
    nodes[1].signal(Signal::KILL);
    wait_until("n1 to be dropped", || operator.status()["nodes"][1]["shards"] == 0);
    assert_eq!(operator.states(), "running down running spare");
    assert!(operator.http("GET /readyz?whole").starts_with("HTTP/1.1 503"));
    wait_until("the takeover", || operator.status()["serving"] == true);
    assert!(succeeds(operator.run("status")).contains("failures tolerated: 0\n"));
    fails(operator.run("drain n1"), 1, "n1 is not running");

    succeeds(operator.run("remove n1"));
    operator.wait_whole();
    assert_eq!(site.client(3).get("key").unwrap(), b"value");
    let log: String = nodes.iter().map(Process::stderr).collect();
    assert!(log.contains("dropped n1 (silent to ") && log.contains("takes over column 0"));
}

#[test]
fn without_the_secret_there_is_neither_a_change_nor_a_link() {
    let site = Site::start(1, "");
    let _nodes = site.cluster("");
    let wrong = format!("--secret-file {}", site.write("wrong", "a secret of another cluster"));
    fails(Operator::at(&site.sandbox, 0, "").run("drain n1"), 2, "give --secret-file");
    fails(Operator::at(&site.sandbox, 0, &wrong).run("drain n1"), 1, "not this cluster's");
    let operator = with_secret(&site, 0);
    assert!(operator.http("POST /remove?node=n1").starts_with("HTTP/1.1 403"));

    let stranger = site.serve(3, &format!("--spare {wrong}"));
    logs(&stranger, "secret");
    operator.wait_states("running running running down");
    assert_eq!(stranger.stdout(), "", "it must not say that it is ready");
    fails(operator.run("drain n1"), 1, "no spare is waiting");
    operator.wait_whole();
}

#[test]
fn the_secret_that_a_killed_local_left_is_not_used_for_the_next_server_on_its_ports() {
    let (sandbox, files) = (Sandbox::acquire(), Scratch::create());
    let mut local = Process::xorcache(&sandbox, &format!("local {SMALL} --nodes 3"));
    local.wait_ready();
    local.signal(Signal::KILL);
    local.wait_exit();
    sandbox.wait_free();
    assert!(fs::exists(left_secret(&sandbox)).unwrap());

    let (data, secret) = (files.path("data"), files.path("secret"));
    fs::write(&secret, "a secret for the tests").unwrap();
    let serve = format!("serve -t 1 --data-dir {}", data.display());
    let operator = Operator::at(&sandbox, 0, "");
    let mut server =
        Process::xorcache(&sandbox, &format!("{serve} --secret-file {}", secret.display()));
    server.wait_ready();
    fails(operator.run("snapshot"), 2, "give --secret-file");
    drop(server);
    sandbox.wait_free();

    // Without a file it leaves a secret of its own, in the place of the stale one.
    let mut server = Process::xorcache(&sandbox, &serve);
    server.wait_ready();
    succeeds(operator.run("snapshot"));
}

#[test]
fn status_and_metrics_say_what_was_lost() {
    let site = Site::start(1, "");
    let mut nodes = site.cluster("--give-up-after 4s");
    let operator = with_secret(&site, 2);
    let metric = |line: &str| {
        wait_until(line, || operator.http("GET /metrics").lines().any(|found| found == line));
    };
    site.client(2).set("key", b"value");
    metric("xorcache_cmd_set_total 1");
    metric("# TYPE xorcache_curr_items gauge");
    metric("xorcache_cluster_whole 1");
    let watcher = operator.run("status --watch");
    wait_until("the first page", || watcher.stdout().contains("): whole\n"));

    nodes[..2].iter_mut().for_each(|node| node.signal(Signal::KILL));
    // The survivor has no shard in their group, so only the operator can give it up.
    wait_until("their removal", || operator.run("remove n0 n1").wait_exit() == Some(0));
    metric("xorcache_cluster_columns_lost_total 1");
    metric("xorcache_cluster_columns_vacant 1");
    logs(&nodes[2], "gave up column 0: the items of slots 0-5461 are lost");
    wait_until("a later page", || watcher.stdout().contains("columns lost: 1, vacant now: 1\n"));
    let misaimed = xorcache(&format!("status --admin {}", site.sandbox.addr(2)));
    fails(misaimed, 1, "is it the port for clients?");
}
