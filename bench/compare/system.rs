//! The systems under test, and their processes.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::process::Command;
use std::{fmt, fs};

use anyhow::{Context, Result};
use serde::{Serialize, Serializer};

use super::Bench;
use crate::bench::load::{Config, Protocol, stats_of};
use crate::bench::process::{PATIENCE, Process, wait_until};
use crate::bench::sandbox::{PROGRAM, SCRATCH, tool};
use crate::bench::stats::{Probe, Stats};
use crate::code::Code;

const REPLICAS: u8 = 2;
/// Each launch has ports of its own, since a killed server's may stay taken for a moment.
const FIRST_PORT: u16 = 10_000;
const PORTS: u16 = 400;
const PORT_BLOCKS: u16 = 50;

#[derive(Clone, Copy, PartialEq)]
pub enum System {
    Memcached,
    Floor,
    Standalone,
    /// With two replicas.
    Redis,
    Cluster {
        code: &'static str,
        lease_ms: u32,
    },
    /// The default cluster, under the native client.
    Native,
}

/// Its processes are killed when this is dropped.
pub struct Running {
    processes: Vec<Process>,
    /// The default load on it.
    pub load: Config,
}

impl System {
    pub const CODE: &str = "rdp:4+2";
    pub const CLUSTER: System = System::Cluster { code: System::CODE, lease_ms: 500 };

    pub fn is_ours(self) -> bool {
        matches!(self, System::Standalone | System::Cluster { .. } | System::Native)
    }
}

impl Running {
    pub fn start(system: System, memory_mib: u32, bench: &Bench) -> Result<Running> {
        let port = FIRST_PORT + PORTS * (bench.launches % PORT_BLOCKS);
        let address = |at: usize| SocketAddr::from(([127, 0, 0, 1], port + at as u16));
        let start = |at, line: String| {
            let mut command = tool("taskset");
            command.args(["-c", &bench.server_cpu.to_string()]);
            let mut process = Process::start(command.args(line.split_whitespace()), &bench.log)?;
            process.wait_listening(address(at)).map(|()| process)
        };
        let flags = format!("-l 127.0.0.1 -p {port} -t 1 -m {memory_mib}");
        let mut load = Config { duration: bench.effort.duration, ..Config::on(&[address(0)]) };
        let processes = match system {
            System::Memcached => {
                // When full, it refuses a set if it cannot evict at once. That key then misses.
                load.refusable_share = 0.01;
                vec![start(0, format!("memcached -u root {flags}"))?]
            }
            System::Floor => {
                vec![start(0, format!("{PROGRAM} bench floor {port} {}", load.sizes))?]
            }
            System::Standalone => vec![start(0, format!("{PROGRAM} serve {flags}"))?],
            System::Redis => {
                load.protocol = Protocol::Redis { replicas: REPLICAS };
                load.observed = (1..=REPLICAS.into()).map(address).collect();
                let redis = |at| start(at, redis_line(port, at as u16, memory_mib));
                let processes = (0..=REPLICAS.into()).map(redis).collect::<Result<_>>()?;
                let mut probe = Probe::connect(address(0), PATIENCE)?;
                probe.ask("SET ready 1")?;
                let wait = format!("WAIT {REPLICAS} 100");
                wait_until("replicas", || Ok(probe.ask(&wait)? == format!(":{REPLICAS}")))?;
                processes
            }
            System::Native => return Running::start(System::CLUSTER, memory_mib, bench),
            System::Cluster { code, lease_ms } => {
                let code: Code = code.parse()?;
                load.servers = (0..code.columns()).map(address).collect();
                let line = format!("{PROGRAM} local --code {code} --lease {lease_ms}ms {flags}");
                let supervisor = start(0, line)?;
                let is_whole = |stats: &_| tolerates(stats) == Some(code.parity_columns());
                wait_until("nodes", || {
                    Ok(stats_of(&load).is_ok_and(|all| all.iter().all(is_whole)))
                })?;
                vec![supervisor]
            }
        };
        Ok(Running { processes, load })
    }

    /// Of all its processes together.
    pub fn resident_bytes(&self) -> Result<u64> {
        let mut pids = BTreeSet::from_iter(self.processes.iter().map(Process::id));
        for stats in stats_of(&self.load)? {
            pids.insert(stats.get("pid")?);
        }
        pids.into_iter().map(|pid| memory_bytes(pid, "VmRSS:")).sum()
    }

    /// The most that any one server has had resident.
    pub fn peak_bytes(&self) -> Result<u64> {
        let all = stats_of(&self.load)?;
        all.iter()
            .try_fold(0, |most, stats| Ok(memory_bytes(stats.get("pid")?, "VmHWM:")?.max(most)))
    }

    /// How often a cluster's views have changed, plus a constant.
    pub fn epochs(&self) -> Result<u64> {
        let admin = format!("127.0.0.1:{}", self.load.servers[0].port() + 100);
        let mut command = Command::new(PROGRAM);
        let output = command.args(["status", "--json", "--admin", &admin]).output()?;
        let status: serde_json::Value = serde_json::from_slice(&output.stdout)?;
        let groups = status["groups"].as_array().context("the status lacks groups")?;
        groups.iter().map(|group| group["epoch"].as_u64().context("a group lacks an epoch")).sum()
    }
}

fn tolerates(stats: &Stats) -> Option<usize> {
    stats.get("cluster_tolerates").ok()
}

/// Nothing goes to disk, and no replica is dropped for lagging.
fn redis_line(first_port: u16, at: u16, memory_mib: u32) -> String {
    let port = first_port + at;
    let role = if at == 0 { String::new() } else { format!("--replicaof 127.0.0.1 {first_port}") };
    format!(
        "redis-server --bind 127.0.0.1 --port {port} {role} --dir {SCRATCH} --dbfilename {port}.rdb \
         --save 999999 999999999 --repl-diskless-sync-delay 0 \
         --client-output-buffer-limit replica 0 0 0 \
         --maxmemory {memory_mib}mb --maxmemory-policy allkeys-lru"
    )
}

fn memory_bytes(pid: u32, name: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let field = status.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix(" kB"));
    Ok(field.with_context(|| format!("process {pid} has no {name}"))?.trim().parse::<u64>()? << 10)
}

impl fmt::Display for System {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            System::Memcached => f.write_str("memcached"),
            System::Floor => f.write_str("the floor"),
            System::Standalone => f.write_str("xorcache standalone"),
            System::Redis => write!(f, "Redis, {REPLICAS} replicas"),
            System::Native => write!(f, "{}, native client", System::CLUSTER),
            System::Cluster { code, .. } => write!(f, "xorcache {code}"),
        }
    }
}

impl Serialize for System {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
