//! Which transport to try for a peer, and saying once why it was not RDMA.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;

use crate::node::Stream;

/// After two RDMA connections within this time, a peer is dialled by TCP. A fabric can pass a
/// handshake and still drop large packets, as one with the wrong MTU does.
const PROBATION_US: u64 = 60_000_000;

/// What has come of a dial by RDMA, if not a timely connection.
#[cfg_attr(not(feature = "rdma"), expect(dead_code))]
pub enum Dialled {
    /// It has failed, or the stream can wait no longer.
    Missed(Stream, io::Error),
    /// It has connected since, and waits for the next dial of this address.
    Late(SocketAddr),
}

#[derive(Default)]
pub struct Dials {
    pending: BTreeMap<Stream, SocketAddr>,
    /// The streams that are on TCP because RDMA missed.
    fallbacks: BTreeMap<Stream, SocketAddr>,
    /// Bounded, since a node dials only the nodes that are older than itself.
    histories: BTreeMap<SocketAddr, History>,
}

#[derive(Default)]
struct History {
    /// When the last two RDMA connections were made, the earlier first.
    connected_us: [Option<u64>; 2],
    /// Why RDMA last failed, and the last such cause that was logged.
    cause: Option<String>,
    logged: Option<String>,
}

impl Dials {
    /// Notes a dial, and returns whether RDMA is worth a try if there is a choice.
    pub fn begin(&mut self, stream: Stream, address: SocketAddr, now_us: u64) -> bool {
        self.pending.insert(stream, address);
        let history = self.histories.entry(address).or_default();
        let is_unsteady =
            history.connected_us[0].is_some_and(|at_us| now_us < at_us + PROBATION_US);
        history.cause = is_unsteady.then(|| "RDMA broke twice within a minute".to_owned());
        !is_unsteady
    }

    /// Notes why RDMA did not connect, and returns the address.
    pub fn miss(&mut self, stream: Stream, cause: String, is_final: bool) -> SocketAddr {
        let address = self.pending[&stream];
        self.fallbacks.extend((!is_final).then_some((stream, address)));
        let history = self.histories.entry(address).or_default();
        history.cause = Some(cause);
        if is_final && let Some(cause) = history.unlogged_cause() {
            tracing::warn!("no link to {address}: {cause}");
        }
        address
    }

    /// A fallback is logged only here, because a dead peer fails by both transports.
    pub fn succeed(&mut self, stream: Stream, is_rdma: bool, now_us: impl FnOnce() -> u64) {
        let Some(address) = self.pending.remove(&stream) else { return };
        let history = self.histories.entry(address).or_default();
        if is_rdma {
            let connected_us = [history.connected_us[1], Some(now_us())];
            *history = History { connected_us, ..History::default() };
            tracing::debug!("the link to {address} uses RDMA");
        } else if let Some(cause) = history.unlogged_cause() {
            tracing::warn!("the link to {address} uses TCP: {cause}");
        }
    }

    pub fn fallback_to(&self, address: SocketAddr) -> Option<Stream> {
        self.fallbacks.iter().find(|(_, to)| **to == address).map(|(stream, _)| *stream)
    }

    pub fn forget(&mut self, stream: Stream) {
        self.fallbacks.remove(&stream);
        self.pending.remove(&stream);
    }
}

impl History {
    fn unlogged_cause(&mut self) -> Option<&str> {
        let cause = self.cause.take().filter(|cause| self.logged.as_ref() != Some(cause))?;
        Some(self.logged.insert(cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rdma_that_breaks_twice_gets_a_rest() {
        let (mut dials, stream) = (Dials::default(), Stream::Peer(0));
        let mut dial = |port, now_us| {
            let is_rdma = dials.begin(stream, ([127, 0, 0, 1], port).into(), now_us);
            dials.succeed(stream, is_rdma, || now_us);
            is_rdma
        };
        let tried = [(1, 0), (1, 10), (1, 20), (2, 30), (1, PROBATION_US)].map(|(p, t)| dial(p, t));
        assert_eq!(tried, [true, true, false, true, true]);
    }
}
