//! The load generator, against real servers.

use std::fs;

use serde_json::Value;

use crate::harness::{Process, Sandbox, Scratch, Server, wait_until, xorcache};

fn bench(flags: &str) -> Process {
    let common = "bench --json --keys 500 --connections 8 --warmup 0s --timeout 30s";
    xorcache(&format!("{common} {flags}"))
}

fn report(mut process: Process) -> Value {
    assert_eq!(process.wait_exit(), Some(0), "{}", process.stderr());
    serde_json::from_str(&process.stdout()).unwrap()
}

#[test]
fn a_node_is_killed_mid_run_and_the_pause_is_plotted() {
    let (cluster, output) = (Server::cluster(3, "--code copies:3 --no-restart"), Scratch::create());
    let (victim, survivor, plot) = (cluster.addr(0), cluster.addr(1), output.path("run.svg"));
    let kill = format!("--kill {}@100ms --duration 1s", victim.port());
    assert_eq!(bench(&format!("{kill} --server {victim}")).wait_exit(), Some(2));

    let load = "--ycsb a --rate 200 --value-size log:1..9000";
    let report = report(bench(&format!("{kill} {load} -s {survivor} --plot {}", plot.display())));
    wait_until("the victim to be gone", || !cluster.nodes[0].is_alive());
    assert!(report["requests"].as_u64() >= Some(100) && report["misses"] == 0, "{report}");
    assert!(fs::read_to_string(plot).unwrap().contains("longest wait"));
}

#[test]
fn the_floor_makes_up_replies_that_pass_the_checks() {
    let sandbox = Sandbox::acquire();
    let address = sandbox.addr(0);
    let _floor = xorcache(&format!("bench floor {} 100", address.port()));
    wait_until("the floor to listen", || std::net::TcpStream::connect(address).is_ok());
    let report = report(bench(&format!("-s {address} --depth 100 --duration 50ms")));
    assert!(report["hits"].as_u64() > Some(0) && report["stored"].as_u64() > Some(0), "{report}");
    assert!(report["server_cpu_us_per_request"].is_number());
}
