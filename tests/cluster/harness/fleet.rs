//! The running nodes of one cluster, whoever started them.

use std::net::{SocketAddr, TcpStream};

use super::{Client, Host, Node, Sandbox, Status, wait_for, wait_until};

/// Where each kind of port begins, as `xorcache local` lays them out.
const ADMIN_PORTS: usize = 100;
const PEER_PORTS: usize = 200;

/// Where one node listens.
#[derive(Clone, Copy)]
pub struct Ports {
    pub client: SocketAddr,
    pub admin: SocketAddr,
    /// Right for nodes of one worker.
    pub peer: SocketAddr,
}

impl Ports {
    pub fn of(node: usize, host: Host, sandbox: &Sandbox) -> Self {
        let [client, admin, peer] =
            [0, ADMIN_PORTS, PEER_PORTS].map(|first| host.with_port_of(sandbox.addr(first + node)));
        Self { client, admin, peer }
    }
}

pub struct Fleet {
    pub nodes: Vec<Node>,
    pub ports: Vec<Ports>,
}

impl Fleet {
    pub fn addr(&self, node: usize) -> SocketAddr {
        self.ports[node].client
    }

    pub fn client(&self, node: usize) -> Client {
        Client::connect(self.addr(node))
    }

    /// The cluster as `node` sees it.
    pub fn status(&self, node: usize) -> Status {
        Status::fetch(self.ports[node].admin)
    }

    pub fn live_nodes(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&node| self.nodes[node].is_alive()).collect()
    }

    /// The live nodes that are not among `nodes`.
    pub fn others(&self, nodes: &[usize]) -> Vec<usize> {
        self.live_nodes().into_iter().filter(|node| !nodes.contains(node)).collect()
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
        self.wait_exited(victims);
    }

    pub fn wait_exited(&self, nodes: &[usize]) {
        wait_until(format!("{nodes:?} to exit"), || {
            nodes.iter().all(|&n| !self.nodes[n].is_alive())
        });
    }

    /// Waits until every live node reports that nothing is rebuilding, and that the cluster would
    /// survive exactly `tolerates` more failures.
    pub fn wait_settled(&self, tolerates: u64) {
        let mut clients = self.clients();
        wait_until(format!("cluster_tolerates {tolerates} and cluster_rebuilding 0"), || {
            clients.iter_mut().map(Client::stats).all(|stats| stats.is_settled(tolerates))
        });
    }

    /// Waits until every live node reports that the cluster would survive `failures` more.
    pub fn wait_tolerating(&self, failures: u64) {
        let mut clients = self.clients();
        wait_until(format!("cluster_tolerates {failures} or more"), || {
            clients.iter_mut().all(|it| it.stats().number("cluster_tolerates") >= failures)
        });
    }

    /// The first node's status, once every shard is where it belongs.
    pub fn whole_status(&self) -> Status {
        wait_for("the cluster to be whole", || Some(self.status(0)).filter(Status::is_whole))
    }
}

/// Waits for an answer, since io_uring can keep a dead process's listener open for a moment.
pub fn wait_served(addr: SocketAddr) {
    wait_until(format!("a node to answer at {addr}"), || {
        TcpStream::connect(addr).is_ok_and(|stream| Client::over(stream).is_served())
    });
}
