//! A cluster as an operator runs it: etcd, `xorcache init`, and one `xorcache serve` per node.

use std::fs;
use std::mem;
use std::net::SocketAddr;
use std::ops::Deref;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::fleet::{Ports, wait_served};
use super::{
    BINARY, Cluster, Etcd, Fleet, Host, NODES, Node, Process, Sandbox, Scratch, wait_for,
    wait_until, with_lease,
};

const SECRET: &str = "the secret that the members of this cluster share";

/// Fields drop in order: SIGKILL, since nobody is left to hand over to, and then the logs.
pub struct Deployment {
    fleet: Fleet,
    processes: Vec<Process>,
    /// Earlier runs, whose logs a failure shows too.
    ended: Vec<Process>,
    pub etcd: Etcd,
    hosts: Vec<Host>,
    secrets: Scratch,
    /// For `serve`, with `NODE` for the node's number.
    pub node_flags: String,
    pub sandbox: Sandbox,
}

impl Deployment {
    /// One node on each of `hosts`, and one member of etcd on each of `etcd_hosts`.
    pub fn start_on(hosts: &[Host], etcd_hosts: &[Host], flags: &str) -> Self {
        Self::start_with(hosts, etcd_hosts, flags, "")
    }

    pub fn start_with(hosts: &[Host], etcd_hosts: &[Host], flags: &str, node_flags: &str) -> Self {
        let sandbox = Sandbox::acquire();
        let ports = (0..hosts.len()).map(|at| Ports::of(at, hosts[at], &sandbox)).collect();
        let mut deployment = Self {
            fleet: Fleet { nodes: Vec::new(), ports },
            processes: Vec::new(),
            ended: Vec::new(),
            etcd: Etcd::start_on(&sandbox, etcd_hosts, ""),
            hosts: hosts.to_vec(),
            secrets: Scratch::create(),
            node_flags: node_flags.to_owned(),
            sandbox,
        };
        deployment.init(&with_lease(flags));
        let nodes = 0..hosts.len();
        deployment.processes = nodes.clone().map(|at| deployment.serve(at, SECRET)).collect();
        deployment.fleet.nodes = nodes.clone().map(|at| deployment.find(at)).collect();
        wait_until("the cluster to serve", || {
            nodes.clone().all(|at| deployment.status(at).is_serving())
        });
        deployment
    }

    /// Starts dead nodes again, with `secret` for the cluster's.
    pub fn revive_with(&mut self, nodes: &[usize], secret: &str) {
        for &node in nodes {
            assert!(!self.nodes[node].is_alive());
            // Until it is waited for, its successor sees a process under its id.
            self.processes[node].wait_exit();
            let process = self.serve(node, secret);
            self.ended.push(mem::replace(&mut self.processes[node], process));
        }
        for &node in nodes {
            self.fleet.nodes[node] = self.find(node);
        }
    }

    /// Starts a further node on loopback. It is no part of the fleet.
    pub fn join(&self, node: usize) -> Process {
        self.serve(node, SECRET)
    }

    fn init(&self, flags: &str) {
        let nodes: String = (0..self.hosts.len()).map(|at| format!(" --node node-{at}")).collect();
        Process::succeed(&format!(
            "init --etcd {} --cluster test{nodes} {flags}",
            self.etcd.urls()
        ));
    }

    /// Starts a second process under the name of `node`, and gives its address for clients.
    pub fn start_twin(&self, node: usize, host: Host) -> (Process, SocketAddr) {
        let twin = self.serve_on(host, node, SECRET, "");
        let address = Ports::of(node, host, &self.sandbox).client;
        wait_served(address);
        (twin, address)
    }

    fn serve(&self, node: usize, secret: &str) -> Process {
        self.serve_with(node, secret, "")
    }

    pub fn serve_with(&self, node: usize, secret: &str, flags: &str) -> Process {
        self.serve_on(self.hosts.get(node).copied().unwrap_or(Host::LOOPBACK), node, secret, flags)
    }

    fn serve_on(&self, host: Host, node: usize, secret: &str, flags: &str) -> Process {
        let secret_file = self.secrets.path(&node.to_string());
        fs::write(&secret_file, secret).unwrap();
        fs::set_permissions(&secret_file, fs::Permissions::from_mode(0o600)).unwrap();
        let Ports { client, admin, peer } = Ports::of(node, host, &self.sandbox);
        let args = format!(
            "serve --etcd {} --cluster test --name node-{node} -l {} -p {} --admin {admin} \
             --peer {peer} -t 1 {flags} --secret-file",
            self.etcd.urls(),
            client.ip(),
            client.port(),
        );
        let mut command = host.command(BINARY);
        command.args(args.split_whitespace()).arg(secret_file).env("RUST_BACKTRACE", "1");
        command.args(self.node_flags.replace("NODE", &node.to_string()).split_whitespace());
        Process::spawn(&mut command)
    }

    fn find(&self, node: usize) -> Node {
        wait_served(self.addr(node));
        Node::at(self.addr(node), self.processes[node].pid())
    }
}

impl Deref for Deployment {
    type Target = Fleet;

    fn deref(&self) -> &Fleet {
        &self.fleet
    }
}

impl Cluster for Deployment {
    fn launch_with(flags: &str, node_flags: &str) -> Self {
        Self::start_with(&[Host::LOOPBACK; NODES], &[Host::LOOPBACK], flags, node_flags)
    }

    fn admin_flags(&self) -> String {
        format!(
            "--admin {} --secret-file {}",
            self.ports[0].admin,
            self.secrets.path("0").display()
        )
    }

    fn revive(&mut self, nodes: &[usize]) {
        self.revive_with(nodes, SECRET);
    }

    fn controller(&self) -> Option<usize> {
        let id = wait_for("a controller", || {
            let record = self.etcd.ctl("get /xorcache/test/controller --print-value-only");
            record.parse::<Value>().ok()?["id"].as_u64()
        });
        let id_of = |node| xxh3_64(format!("node-{node}").as_bytes()) as u32;
        Some((0..self.nodes.len()).find(|&node| id_of(node) == id as u32).expect("a known node"))
    }

    fn log(&self, node: usize) -> String {
        self.processes[node].stderr()
    }
}
