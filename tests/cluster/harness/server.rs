//! A running `xorcache local` or `xorcache serve`.

use std::ops::Deref;

use super::fleet::{Ports, wait_served};
use super::{Cluster, Fleet, Host, NODES, Node, Process, Sandbox, with_lease};

/// Fields drop in order: a polite stop, then SIGKILL for stragglers, then the ports are free.
pub struct Server {
    pub process: Process,
    fleet: Fleet,
    pub sandbox: Sandbox,
}

impl Server {
    /// `xorcache local --nodes NODES FLAGS`, ready to serve.
    pub fn cluster(nodes: usize, flags: &str) -> Self {
        Self::cluster_in(&[], nodes, flags)
    }

    /// Likewise, with these environment variables.
    pub fn cluster_in(environment: &[(&str, &str)], nodes: usize, flags: &str) -> Self {
        Self::start(environment, nodes, &format!("local --nodes {nodes} {}", with_lease(flags)))
    }

    /// `xorcache serve FLAGS`, ready to serve.
    pub fn standalone(flags: &str) -> Self {
        Self::start(&[], 1, &format!("serve {flags}"))
    }

    fn start(environment: &[(&str, &str)], nodes: usize, args: &str) -> Self {
        let sandbox = Sandbox::acquire();
        let mut process = Process::xorcache_in(environment, &sandbox, args);
        process.wait_ready();
        Self { fleet: find(nodes, &process, &sandbox), process, sandbox }
    }

    /// Runs `xorcache ARGS` on the same ports, once the last process has ended. Its `nodes` answer
    /// when this returns, but may not be ready.
    pub fn relaunch(&mut self, nodes: usize, args: &str) {
        self.process.wait_exit();
        self.sandbox.wait_free();
        self.process = Process::xorcache(&self.sandbox, args);
        (0..nodes).for_each(|node| wait_served(self.sandbox.addr(node)));
        self.fleet = find(nodes, &self.process, &self.sandbox);
    }

    /// Waits for the supervisor to replace a dead node, and tracks the new process.
    pub fn wait_restarted(&mut self, node: usize) {
        assert!(!self.nodes[node].is_alive());
        wait_served(self.addr(node));
        self.fleet.nodes[node] = Node::at(self.addr(node), self.process.pid());
    }
}

fn find(nodes: usize, launcher: &Process, sandbox: &Sandbox) -> Fleet {
    let ports: Vec<_> = (0..nodes).map(|at| Ports::of(at, Host::LOOPBACK, sandbox)).collect();
    let nodes = ports.iter().map(|ports| Node::at(ports.client, launcher.pid()));
    Fleet { nodes: nodes.collect(), ports }
}

impl Deref for Server {
    type Target = Fleet;

    fn deref(&self) -> &Fleet {
        &self.fleet
    }
}

impl Cluster for Server {
    fn launch_with(flags: &str, node_flags: &str) -> Self {
        Self::cluster(NODES, &format!("{flags} {node_flags}"))
    }

    fn admin_flags(&self) -> String {
        format!("--admin {}", self.ports[0].admin)
    }

    fn revive(&mut self, nodes: &[usize]) {
        nodes.iter().for_each(|&node| self.wait_restarted(node));
    }

    fn controller(&self) -> Option<usize> {
        None
    }

    fn log(&self, _: usize) -> String {
        self.process.stderr()
    }
}
