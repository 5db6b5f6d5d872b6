//! A running `xorcache local` or `xorcache serve`.

use std::net::{SocketAddr, TcpStream};

use super::{Client, Node, Process, Sandbox, wait_until};

/// Fields drop in order: a polite stop, then SIGKILL for stragglers, then the ports are free.
pub struct Server {
    pub process: Process,
    pub nodes: Vec<Node>,
    sandbox: Sandbox,
}

impl Server {
    /// `xorcache local --nodes NODES FLAGS`, ready to serve.
    pub fn cluster(nodes: usize, flags: &str) -> Self {
        Self::start(nodes, &format!("local --nodes {nodes} {flags}"))
    }

    /// `xorcache serve FLAGS`, ready to serve.
    pub fn standalone(flags: &str) -> Self {
        Self::start(1, &format!("serve {flags}"))
    }

    fn start(nodes: usize, args: &str) -> Self {
        let sandbox = Sandbox::acquire();
        let mut process = Process::xorcache(&sandbox, args);
        process.wait_ready();
        let nodes = (0..nodes).map(|node| Node::at(sandbox.addr(node), process.pid())).collect();
        Self { process, nodes, sandbox }
    }

    pub fn addr(&self, node: usize) -> SocketAddr {
        self.sandbox.addr(node)
    }

    pub fn client(&self, node: usize) -> Client {
        Client::connect(self.addr(node))
    }

    pub fn live_nodes(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&node| self.nodes[node].is_alive()).collect()
    }

    /// One connection to each live node.
    pub fn clients(&self) -> Vec<Client> {
        self.live_nodes().into_iter().map(|node| self.client(node)).collect()
    }

    /// A `stats` field, summed over the live nodes.
    pub fn total(&self, field: &str) -> u64 {
        self.clients().iter_mut().map(|client| client.stats().number(field)).sum()
    }

    /// Sends SIGKILL to all of `victims` at once, then waits until they are gone.
    pub fn kill(&self, victims: &[usize]) {
        victims.iter().for_each(|&node| self.nodes[node].kill());
        println!("killed {victims:?}");
        wait_until("killed nodes to exit", || victims.iter().all(|&n| !self.nodes[n].is_alive()));
    }

    /// Waits for the supervisor to replace a dead node, and tracks the new process.
    pub fn wait_restarted(&mut self, node: usize) {
        assert!(!self.nodes[node].is_alive());
        let addr = self.addr(node);
        // io_uring can keep a dead process's listener open for a moment, so ask for an answer.
        wait_until(format!("node {node} to restart"), || {
            TcpStream::connect(addr).is_ok_and(|stream| Client::over(stream).is_served())
        });
        self.nodes[node] = Node::at(addr, self.process.pid());
    }

    /// Waits until every live node reports that nothing is rebuilding, and that the cluster would
    /// survive exactly `tolerates` more failures.
    pub fn wait_settled(&self, tolerates: u64) {
        let mut clients = self.clients();
        wait_until(format!("cluster_tolerates {tolerates} and cluster_rebuilding 0"), || {
            clients.iter_mut().map(Client::stats).all(|stats| stats.is_settled(tolerates))
        });
    }
}
