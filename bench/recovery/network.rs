//! A network namespace for each node, joined to two bridges in the sandbox's own.
//!
//! ```text
//! node i   peer  10.1.0.i+1 ── tbf ⇄ tbf ── peer{i}  ── peers    log, forwarding, recovery
//!          front 10.2.0.i+1 ─────────────── front{i} ── fronts   clients, etcd, polling
//! ```

use std::ffi::OsStr;
use std::fs;
use std::net::Ipv4Addr;
use std::process::Command;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::bench::sandbox::{SCRATCH, run, tool};

/// The benchmark's and etcd's address.
pub const OWN_IP: Ipv4Addr = Ipv4Addr::new(10, 2, 0, 254);
/// Interfaces count a batch of segments with one header, and tbf charges for all. With jumbo
/// frames they agree to within 1%.
const MTU_BYTES: u32 = 9000;
const MIN_BURST_BYTES: u64 = 32 << 10;

/// The bytes that one node's peer link has carried.
#[derive(Clone, Copy, Serialize)]
pub struct Traffic {
    pub in_bytes: u64,
    pub out_bytes: u64,
}

pub fn peer_ip(node: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 1, 0, node as u8 + 1)
}

pub fn front_ip(node: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 2, 0, node as u8 + 1)
}

/// `nsenter` does not fork, so the child is `program` itself.
pub fn command_on(node: usize, program: impl AsRef<OsStr>) -> Command {
    let mut command = tool("nsenter");
    command.arg(format!("--net={SCRATCH}/netns/node{node}")).arg(program);
    command
}

pub fn create(nodes: usize) -> Result<()> {
    let ip = |line: String| run(tool("ip").args(line.split(' ')));
    for bridge in ["peers", "fronts"] {
        ip(format!("link add name {bridge} up mtu {MTU_BYTES} type bridge"))?;
    }
    ip(format!("address add {OWN_IP}/24 dev fronts"))?;
    for node in 0..nodes {
        let ip_on_node = |line: String| run(command_on(node, "ip").args(line.split(' ')));
        ip(format!("netns add node{node}"))?;
        ip_on_node("link set lo up".into())?;
        for (link, address) in [("peer", peer_ip(node)), ("front", front_ip(node))] {
            let far_end = format!("name {link} mtu {MTU_BYTES} netns node{node}");
            let near_end = format!("name {link}{node} up mtu {MTU_BYTES} master {link}s");
            ip(format!("link add {near_end} type veth peer {far_end}"))?;
            ip_on_node(format!("address add {address}/24 dev {link}"))?;
            ip_on_node(format!("link set dev {link} up"))?;
        }
        // Whatever the host's default is, so that results compare.
        ip_on_node("route change 10.1.0.0/24 dev peer congctl cubic".into())?;
    }
    Ok(())
}

/// Limits a node's peer link in both directions.
pub fn shape(node: usize, bytes_per_sec: u64) -> Result<()> {
    let burst_bytes = MIN_BURST_BYTES.max(bytes_per_sec / 500);
    let tbf = format!("tbf rate {bytes_per_sec}bps burst {burst_bytes} latency 50ms");
    tc_at_both_ends(node, "add", &tbf)
}

pub fn unshape(node: usize) -> Result<()> {
    tc_at_both_ends(node, "delete", "")
}

fn tc_at_both_ends(node: usize, verb: &str, qdisc: &str) -> Result<()> {
    let ends = [(tool("tc"), format!("peer{node}")), (command_on(node, "tc"), "peer".into())];
    ends.into_iter().try_for_each(|(mut tc, device)| {
        run(tc.args(["qdisc", verb, "dev", &device, "root"]).args(qdisc.split_whitespace()))
    })
}

/// Each node's traffic so far.
pub fn traffic(nodes: usize) -> Result<Vec<Traffic>> {
    let table = fs::read_to_string("/proc/self/net/dev")?;
    let of = |node| {
        let name = format!("peer{node}:");
        let row = table.lines().find_map(|line| line.trim_start().strip_prefix(&name))?;
        let field = |at| row.split_whitespace().nth(at)?.parse().ok();
        // What the bridge's end receives, the node has sent.
        Some(Traffic { out_bytes: field(0)?, in_bytes: field(8)? })
    };
    (0..nodes).map(of).collect::<Option<_>>().context("a link is missing from /proc/net/dev")
}

impl Traffic {
    pub fn since(self, before: Self) -> Self {
        Self {
            in_bytes: self.in_bytes - before.in_bytes,
            out_bytes: self.out_bytes - before.out_bytes,
        }
    }

    pub fn busier_bytes(self) -> u64 {
        self.in_bytes.max(self.out_bytes)
    }
}
