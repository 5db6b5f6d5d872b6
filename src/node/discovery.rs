//! The list of nodes, as ElastiCache's clients and the native client ask for it.

use std::net::SocketAddr;

use crate::cluster::{Records, Registration};
use crate::native::{Area, Chart};
use crate::slots::SlotMap;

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

/// Who owns each slot. A node without an address of its own is left to the client's seeds.
pub fn chart(records: &Records) -> Chart {
    let running = records.members.values().filter(|member| !member.exited);
    let listed = running.map(|it| (it.registration.node, reachable_address(&it.registration)));
    let listed: Vec<_> =
        listed.filter(|(_, at)| at.port() != 0 && !at.ip().is_unspecified()).collect();
    let mut areas = SlotMap::default();
    for (number, (slots, place)) in (0..).zip(records.layout.map.places.runs()) {
        let owner = records.views.get(&place.id.group).and_then(|view| view.owner(place.id.column));
        let owner = listed.iter().position(|&(node, _)| Some(node) == owner).map(|at| at as u16);
        areas.set(slots, Area { number, owner, lane: records.spec.lane_of(place.id.group) });
    }
    Chart { nodes: listed.iter().map(|(_, address)| address.to_string()).collect(), areas }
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
