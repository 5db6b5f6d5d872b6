//! A lane's links: whom it dials, whom it suspects, and the way back to itself.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::net::SocketAddr;

use tracing::{error, info, warn};

use super::link::Link;
use super::suspicion::{self, Hearing, Standing};
use crate::cluster::{GroupId, Node, Registration, Spec, View, WATCHED_PEERS};
use crate::frame;
use crate::group::{Meter, Post};
use crate::output::Loan;
use crate::protocol::peer::{Body, Channel, Malformed, Message, Replication};
use crate::queue::ByteQueue;

pub struct Links {
    me: Node,
    lane: u16,
    lease_us: u64,
    now_us: u64,
    meter: Meter,
    /// The latest run of each node that we have heard of, in the order of their ids.
    peers: Vec<Peer>,
    heartbeats: usize,
    /// A peer that shares no group with us gets one heartbeat in this many.
    stride: usize,
    /// Frames that this node sends to itself.
    pub loopback: ByteQueue,
    /// Streams that their links have let go of, for the driver to close.
    pub dropped_streams: Vec<u32>,
    pub errors: u64,
}

struct Peer {
    node: Node,
    name: Cow<'static, str>,
    /// Known once the roster has listed it.
    address: Option<SocketAddr>,
    /// `None` once it has ended or broken the protocol: this run of it gets no second link.
    link: Option<Link>,
    hearing: Hearing,
    dial_at_us: u64,
    /// The coordinator says so, and needs no report of it.
    has_ended: bool,
    is_halting: bool,
    /// We have told it that we are halting, and have not heard from it since.
    is_missed: bool,
    shares_group: bool,
}

impl Links {
    pub fn new(me: Node, lane: u16, lease_us: u64, now_us: u64) -> Links {
        let (meter, peers, heartbeats, loopback, dropped_streams, errors) = Default::default();
        Links {
            me,
            lane,
            lease_us,
            now_us,
            meter,
            peers,
            heartbeats,
            stride: 1,
            loopback,
            dropped_streams,
            errors,
        }
    }

    pub fn set_time(&mut self, now_us: u64) {
        self.now_us = now_us;
        let links = self.peers.iter_mut().filter_map(|peer| peer.link.as_mut());
        links.for_each(|link| link.set_time(now_us));
    }

    fn position(&self, node: Node) -> Option<usize> {
        self.peers.binary_search_by_key(&node, |peer| peer.node).ok()
    }

    fn find(&mut self, node: Node) -> Option<&mut Peer> {
        self.position(node).map(|at| &mut self.peers[at])
    }

    /// The entry for `node`, made if need be. `None` if a later run has replaced it.
    fn meet(&mut self, node: Node) -> Option<&mut Peer> {
        // A view may still name our own earlier run, which we would suspect for ever.
        if node.id == self.me.id {
            return None;
        }
        let known = self.peers.binary_search_by_key(&node.id, |peer| peer.node.id);
        if let Ok(at) = known {
            if self.peers[at].node >= node {
                return Some(&mut self.peers[at]).filter(|peer| peer.node == node);
            }
            self.dropped_streams.extend(self.peers.remove(at).end());
        }
        let (Ok(at) | Err(at)) = known;
        self.peers.insert(
            at,
            Peer {
                node,
                name: "an unlisted node".into(),
                address: None,
                link: Some(Link::new(self.lease_us, self.now_us)),
                hearing: Hearing::new(self.now_us),
                dial_at_us: 0,
                has_ended: false,
                is_halting: false,
                is_missed: false,
                shares_group: false,
            },
        );
        self.peers.get_mut(at)
    }

    pub fn link(&mut self, node: Node) -> Option<&mut Link> {
        self.find(node)?.link.as_mut()
    }

    /// Whether `stream` is the present socket of the link to `node`.
    pub fn is_attached(&self, node: Node, stream: u32) -> bool {
        self.position(node).is_some_and(|at| self.peers[at].stream() == Some(stream))
    }

    pub fn set_roster(&mut self, roster: &[Registration]) {
        let lane = usize::from(self.lane);
        for listed in roster {
            if let Some(peer) = self.meet(listed.node) {
                let addresses = &listed.peer_addresses;
                peer.address = lane.checked_rem(addresses.len()).map(|at| addresses[at]);
                peer.name = listed.name.clone().into();
            }
        }
        let stride = roster.len().saturating_sub(1).div_ceil(WATCHED_PEERS).max(1);
        let is_stricter = stride < std::mem::replace(&mut self.stride, stride);
        let listed: BTreeSet<_> = roster.iter().map(|listed| listed.node).collect();
        // One that was never listed may have registered after this roster was read.
        for peer in &mut self.peers {
            if peer.address.is_some() && !listed.contains(&peer.node) {
                peer.has_ended = true;
                self.dropped_streams.extend(peer.end());
            }
            if is_stricter && !peer.hearing.is_suspected {
                peer.hearing.heard_us = self.now_us;
            }
        }
    }

    /// A peer to connect to. The younger node dials: its first roster lists every older one.
    pub fn poll_dial(&mut self, timeout_us: u64) -> Option<(Node, SocketAddr)> {
        let (me, now_us) = (self.me, self.now_us);
        self.peers.iter_mut().find_map(|peer| {
            let is_down = peer.link.as_ref().is_some_and(|link| link.stream().is_none());
            let is_due =
                is_down && peer.node.incarnation < me.incarnation && peer.dial_at_us <= now_us;
            let address = peer.address.filter(|_| is_due)?;
            peer.dial_at_us = now_us + timeout_us;
            Some((peer.node, address))
        })
    }

    /// Gives the link to `node` a socket. False if that run of the node is not welcome.
    pub fn attach(&mut self, node: Node, name: String, stream: u32) -> bool {
        let Some(Peer { link: Some(link), name: known, .. }) = self.meet(node) else {
            return false;
        };
        *known = name.into();
        let replaced = link.detach();
        link.attach(stream);
        self.dropped_streams.extend(replaced);
        self.note_heard(node);
        true
    }

    /// A socket to `node` has closed, whether or not it got as far as being attached.
    pub fn note_closed(&mut self, node: Node, stream: u32, retry_after_us: u64) {
        let dial_at_us = self.now_us + retry_after_us;
        if let Some(peer) = self.find(node) {
            peer.dial_at_us = dial_at_us;
            if let Some(link) = peer.link.as_mut().filter(|link| link.stream() == Some(stream)) {
                link.detach();
            }
        }
    }

    pub fn note_heard(&mut self, node: Node) {
        let now_us = self.now_us;
        if let Some(peer) = self.find(node) {
            (peer.hearing.heard_us, peer.is_missed) = (now_us, false);
        }
    }

    /// Ends the link to a peer that broke the protocol. Skipping the frame could lose an update;
    /// this way the peer is suspected, and the controller parts the two.
    pub fn condemn(&mut self, node: Node, cause: Malformed) {
        let lane = self.lane;
        self.errors += 1;
        let Some(peer) = self.find(node) else { return error!(lane, "our own message: {cause}") };
        error!(peer = ?peer.name, lane, "closing the link until one of us restarts: {cause}");
        let stream = peer.end();
        self.dropped_streams.extend(stream);
    }

    /// Judges who has gone silent. `stalled_us` is how long we ourselves were not listening, and
    /// `views` are those in which we have a shard.
    pub fn check_silence<'a>(
        &mut self,
        spec: &Spec,
        stalled_us: u64,
        views: impl Iterator<Item = &'a View> + Clone,
    ) {
        let (lane, now_us) = (self.lane, self.now_us);
        for Peer { hearing, .. } in self.peers.iter_mut().filter(|it| !it.hearing.is_suspected) {
            hearing.heard_us = (hearing.heard_us + stalled_us).min(now_us);
        }
        views.clone().for_each(|view| self.excuse_if_recovering(spec, view));
        for at in 0..self.peers.len() {
            let Peer { node, ref hearing, .. } = self.peers[at];
            let must_wait = |view: &View| {
                view.role(node).is_some()
                    && suspicion::is_undecided(view, |mate| self.standing(spec, mate))
            };
            let patience_us = self.patience_us(spec, &self.peers[at]);
            let is_silent = hearing.standing(spec, patience_us, now_us) == Standing::Silent
                && (hearing.is_suspected || !views.clone().any(must_wait));
            let peer = &mut self.peers[at];
            match (std::mem::replace(&mut peer.hearing.is_suspected, is_silent), is_silent) {
                (false, true) if peer.link.is_some() => {
                    warn!(peer = ?peer.name, lane, "silent for a lease")
                }
                (true, false) => info!(peer = ?peer.name, lane, "heard again"),
                _ => {}
            }
            // After a partition a fresh socket gets through long before TCP's back-off would.
            if now_us - peer.hearing.heard_us > 2 * patience_us {
                self.dropped_streams.extend(peer.link.as_mut().and_then(Link::detach));
            }
        }
    }

    fn excuse_if_recovering(&mut self, spec: &Spec, view: &View) {
        let is_suspected = |node| {
            let peer = self.position(node).map(|at| &self.peers[at]);
            peer.map_or(node != self.me, |peer| peer.hearing.is_suspected)
        };
        if !suspicion::is_recovering(view, is_suspected, |node| self.standing(spec, node)) {
            return;
        }
        let now_us = self.now_us;
        for role in view.whole() {
            if self.standing(spec, role.node) == Standing::Silent
                && let Some(peer) = self.find(role.node)
            {
                peer.hearing.excuse(spec, now_us);
            }
        }
    }

    fn patience_us(&self, spec: &Spec, peer: &Peer) -> u64 {
        spec.lease_us() * if peer.shares_group { 1 } else { self.stride as u64 }
    }

    /// A run that a later one has replaced is silent for good.
    fn standing(&self, spec: &Spec, node: Node) -> Standing {
        match self.position(node).map(|at| &self.peers[at]) {
            Some(peer) => peer.hearing.standing(spec, self.patience_us(spec, peer), self.now_us),
            None if node == self.me => Standing::Heard,
            None => Standing::Silent,
        }
    }

    pub fn suspects(&self) -> impl Iterator<Item = Node> {
        self.peers
            .iter()
            .filter(|peer| peer.hearing.is_suspected && !peer.has_ended)
            .map(|peer| peer.node)
    }

    /// Whether `node` is silent, or known to have ended.
    pub fn is_out_of_reach(&self, node: Node) -> bool {
        let is_heard =
            |peer: &Peer| peer.node == node && !peer.hearing.is_suspected && !peer.has_ended;
        node != self.me && !self.peers.iter().any(is_heard)
    }

    /// `mates` share a group with us. The others take turns, so that heartbeats do not grow with
    /// the cluster.
    pub fn heartbeat(&mut self, mates: impl Iterator<Item = Node> + Clone) {
        self.heartbeats += 1;
        for (at, peer) in self.peers.iter_mut().enumerate() {
            let shares_group = self.stride > 1 && mates.clone().any(|mate| mate == peer.node);
            if shares_group && !peer.shares_group && !peer.hearing.is_suspected {
                peer.hearing.heard_us = self.now_us;
            }
            peer.shares_group = shares_group;
            if shares_group || (self.heartbeats + at).is_multiple_of(self.stride) {
                peer.link.iter_mut().for_each(Link::heartbeat);
            }
        }
        self.loopback.relax();
    }

    /// No more will be sent about `group`.
    pub fn forget(&mut self, group: GroupId) {
        self.peers.iter_mut().filter_map(|peer| peer.link.as_mut()).for_each(|it| it.forget(group));
    }

    /// Passes `view` on, so that a node cut off from the coordinator alone keeps up.
    pub fn relay(&mut self, view: &View) {
        let links = self.peers.iter_mut().filter_map(|peer| peer.link.as_mut());
        for link in links.filter(|link| link.is_flowing()) {
            link.announce(Channel::Control, view);
        }
    }

    pub fn announce_halt(&mut self) {
        for peer in &mut self.peers {
            peer.link.iter_mut().for_each(Link::announce_halt);
            peer.is_missed = true;
        }
    }

    /// It waits for a sign of life, so it gets a heartbeat at once.
    pub fn note_halting(&mut self, node: Node) {
        if let Some(peer) = self.find(node) {
            peer.is_halting = true;
            peer.link.iter_mut().for_each(Link::heartbeat);
        }
    }

    /// Whether this run of `node` has said that it is halting.
    pub fn is_halting(&self, node: Node) -> bool {
        self.position(node).is_some_and(|at| self.peers[at].is_halting)
    }

    /// Whether this run of `node` is halting too, or has been heard since we began to.
    pub fn is_accounted_for(&self, node: Node) -> bool {
        let peer = self.position(node).map(|at| &self.peers[at]);
        peer.map_or(node == self.me, |peer| peer.is_halting || !peer.is_missed)
    }

    /// Whether this run of `node` is ourselves, or a peer that has neither ended nor gone silent.
    pub fn hears(&self, node: Node) -> bool {
        let is_heard = |peer: &Peer| peer.link.is_some() && !peer.hearing.is_suspected;
        node == self.me || self.position(node).is_some_and(|at| is_heard(&self.peers[at]))
    }

    /// The links that are about to send something, and can take a periodic message with it.
    pub fn sending(&mut self) -> impl Iterator<Item = &mut Link> {
        let links = self.peers.iter_mut().filter_map(|peer| peer.link.as_mut());
        links.filter(|link| link.is_flowing() && link.has_output())
    }

    /// The sockets with something to send.
    pub fn streams_with_output(&self) -> impl Iterator<Item = u32> {
        let links = self.peers.iter().filter_map(|peer| peer.link.as_ref());
        links.filter(|link| link.has_output()).filter_map(Link::stream)
    }
}

impl Peer {
    fn stream(&self) -> Option<u32> {
        self.link.as_ref()?.stream()
    }

    fn end(&mut self) -> Option<u32> {
        self.link.take()?.stream()
    }
}

impl Post for Links {
    fn send_with(&mut self, to: Node, view: &View, body: Body<'_>, loan: Option<&Loan>) {
        if to == self.me {
            let message = Message::Group { group: view.group, epoch: view.epoch, body };
            return frame::write(&message, self.loopback.back());
        }
        let Some(Peer { link: Some(link), .. }) = self.meet(to) else { return };
        // Every other message is bounded by a window, or sent once per epoch.
        let is_periodic = matches!(body, Body::Log { step: Replication::Heartbeat { .. }, .. });
        if !is_periodic || link.is_flowing() {
            link.send(view, body, loan);
        }
    }

    fn rate_to(&self, to: Node) -> Option<u64> {
        self.peers[self.position(to)?].link.as_ref()?.recovery_rate()
    }

    fn meter(&mut self) -> &mut Meter {
        &mut self.meter
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::NodeId;

    #[test]
    fn heartbeats_do_not_grow_with_the_cluster_and_reach_everyone_in_turn() {
        for (nodes, expected) in [(6, 5), (100, 19), (1000, 21)] {
            let node = |at: u32| Node { id: NodeId(at), incarnation: at.into() };
            let address = SocketAddr::from(([127, 0, 0, 1], 1));
            let listed = |at| Registration::plain(node(at), at.to_string(), address);
            let mut links = Links::new(node(0), 0, 500_000, 0);
            links.set_roster(&Vec::from_iter((0..nodes).map(listed)));
            (1..nodes).for_each(|at| assert!(links.attach(node(at), at.to_string(), at)));
            let drain = |links: &mut Links| {
                let streams: Vec<_> = links.streams_with_output().collect();
                streams.iter().for_each(|&at| {
                    links.link(node(at)).unwrap().take_output(&mut Default::default())
                });
                streams
            };
            drain(&mut links);
            let beat = |_| {
                links.heartbeat((0..6).map(node));
                drain(&mut links)
            };
            let beats: Vec<_> = (0..nodes.div_ceil(16)).map(beat).collect();
            assert_eq!(beats.iter().map(Vec::len).max(), Some(expected), "{nodes} nodes");
            assert!(beats.iter().all(|beat| beat.starts_with(&[1, 2, 3, 4, 5])));
            assert_eq!(BTreeSet::from_iter(beats.concat()).len() as u32, nodes - 1);
        }
    }
}
