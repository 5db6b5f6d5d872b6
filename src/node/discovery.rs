//! The list of nodes, as ElastiCache's clients ask for it.

use std::net::SocketAddr;

use crate::cluster::Registration;

/// `version`, then `host|address|port` for each node, on two lines. The host is the address again,
/// since some clients connect to it and a node's name need not resolve.
pub fn directory(version: u64, nodes: &[Registration]) -> Vec<u8> {
    let mut addresses: Vec<_> = nodes.iter().map(reachable_address).collect();
    // A node on a Unix socket has no port.
    addresses.retain(|address| address.port() != 0);
    addresses.sort();
    let entry = |address: &SocketAddr| format!("{0}|{0}|{1}", address.ip(), address.port());
    format!("{version}\n{}\n", addresses.iter().map(entry).collect::<Vec<_>>().join(" ")).into()
}

/// A node that listens on every interface is listed under the one that its peers use.
fn reachable_address(node: &Registration) -> SocketAddr {
    match node.peer_addresses.first() {
        Some(peer) if node.client_address.ip().is_unspecified() => {
            SocketAddr::new(peer.ip(), node.client_address.port())
        }
        _ => node.client_address,
    }
}
