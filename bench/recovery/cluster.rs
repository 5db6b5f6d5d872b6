//! The processes of a cluster: etcd, and `xorcache serve` in each node's namespace.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result};

use super::case::Case;
use super::network::{OWN_IP, command_on, front_ip, peer_ip};
use super::watch::Watch;
use crate::bench::process::Process;
use crate::bench::sandbox::{SCRATCH, run, tool};

/// The node that dies. It has data column 0 of the first group.
pub const VICTIM: usize = 0;
const ETCD_PORT: u16 = 2379;
/// Each cluster has a port of its own, since a killed node's may stay taken for a moment.
const FIRST_PORT: u16 = 11211;
/// Time for another node than the victim to become the controller.
const HEAD_START: Duration = Duration::from_millis(300);

/// Starts clusters, one after another.
pub struct Launcher {
    _etcd: Process,
    /// Takes every process's standard error.
    log: File,
    lease: Duration,
    clusters: u16,
}

pub struct Cluster<'a> {
    launcher: &'a Launcher,
    nodes: Vec<Process>,
}

impl Launcher {
    pub fn new(log: File, lease: Duration) -> Result<Self> {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret)?;
        fs::write(format!("{SCRATCH}/secret"), secret.map(|byte| format!("{byte:02x}")).concat())?;
        let url = format!("http://{OWN_IP}:{ETCD_PORT}");
        let flags = format!(
            "--data-dir {SCRATCH}/etcd --listen-client-urls {url} --advertise-client-urls {url}"
        );
        let mut etcd = Process::start(tool("etcd").args(flags.split(' ')), &log)?;
        etcd.wait_listening((OWN_IP, ETCD_PORT).into())?;
        Ok(Self { _etcd: etcd, log, lease, clusters: 0 })
    }

    /// A new cluster, ready to serve.
    pub fn launch(&mut self, case: &Case, memory_bytes: u64) -> Result<Cluster<'_>> {
        self.clusters += 1;
        let (nodes, code) = (0..case.code.columns(), case.code);
        let names: Vec<_> = nodes.clone().map(|node| format!("node{node}")).collect();
        let line = format!(
            "init {} --node {} -t 1 --code {code} --recovery-plan {} --groups {} -m {} -I {}k \
             --lease {}ms",
            self.cluster_flags(),
            names.join(","),
            case.plan_name(),
            case.groups(),
            memory_bytes.div_ceil(1 << 20),
            case.setting.item_kib,
            self.lease.as_millis(),
        );
        run(Command::new(env::current_exe()?).args(line.split(' ')))?;

        let survivors = nodes.skip(1).map(|node| self.start_node(node)).collect::<Result<_>>()?;
        let mut cluster = Cluster { launcher: self, nodes: survivors };
        thread::sleep(HEAD_START);
        cluster.nodes.insert(VICTIM, self.start_node(VICTIM)?);
        Watch::connect(&cluster.addresses())?
            .until("the start", |now| now.is_settled(code.parity_columns(), 0))?;
        // Each node takes the machine for its own, so all have pinned their worker to one CPU.
        cluster.nodes.iter().try_for_each(Process::unpin)?;
        Ok(cluster)
    }

    fn cluster_flags(&self) -> String {
        format!("--etcd http://{OWN_IP}:{ETCD_PORT} --cluster case{}", self.clusters)
    }

    fn address(&self, node: usize) -> SocketAddr {
        (front_ip(node), FIRST_PORT + self.clusters).into()
    }

    fn start_node(&self, node: usize) -> Result<Process> {
        let address = self.address(node);
        let line = format!(
            "serve {} --name node{node} -t 1 -l {} -p {} --peer {} --secret-file {SCRATCH}/secret",
            self.cluster_flags(),
            address.ip(),
            address.port(),
            peer_ip(node),
        );
        let mut command = command_on(node, env::current_exe()?);
        let mut process = Process::start(command.args(line.split(' ')), &self.log)?;
        process.wait_listening(address).with_context(|| format!("node{node}"))?;
        Ok(process)
    }
}

impl Cluster<'_> {
    pub fn addresses(&self) -> Vec<SocketAddr> {
        (0..self.nodes.len()).map(|node| self.launcher.address(node)).collect()
    }

    pub fn kill_victim(&mut self) -> Result<()> {
        self.nodes[VICTIM].kill()
    }

    pub fn restart_victim(&mut self) -> Result<()> {
        self.nodes[VICTIM] = self.launcher.start_node(VICTIM)?;
        // Its worker has been pinned by the time that it answers.
        Watch::connect(&[self.launcher.address(VICTIM)])?.sample()?;
        self.nodes[VICTIM].unpin()
    }
}
