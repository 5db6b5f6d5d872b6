//! One end of the measured link.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::Config;
use crate::node::Stream;
use crate::sys::{Doorbell, Event, Network, PeerPort, Transport, clock, net};

const LINK: Stream = Stream::Peer(0);
const RDMA_PATIENCE_US: u64 = 4_000_000;
const TIMEOUT_SECS: u64 = 20;

pub struct End {
    network: Network,
    busy_poll: bool,
    can_send: bool,
}

impl End {
    pub fn new(address: SocketAddr, config: &Config) -> Result<End> {
        let listener =
            net::listen(address).with_context(|| format!("cannot listen on {address}"))?;
        let port = PeerPort::open(vec![listener], config.transport)?.remove(0);
        let mut network = Network::new(Arc::new(Doorbell::new()?))?;
        network.listen_for_peers(port, RDMA_PATIENCE_US)?;
        Ok(End { network, busy_poll: config.busy_poll, can_send: false })
    }

    pub fn dial(&mut self, address: SocketAddr) -> Result<()> {
        self.network.dial(LINK, address);
        self.wait_for(0).map(drop)
    }

    pub fn transport(&self) -> Transport {
        if self.network.is_rdma(LINK) { Transport::Rdma } else { Transport::Tcp }
    }

    pub fn can_send(&self) -> bool {
        self.can_send
    }

    pub fn send(&mut self, fill: impl FnOnce(&mut Vec<u8>)) {
        self.can_send = !self.network.send(LINK, |output| fill(&mut output.bytes));
    }

    /// Waits until it can send and `len_bytes` have come. Returns how many have.
    pub fn wait_for(&mut self, len_bytes: usize) -> Result<usize> {
        let (deadline_us, mut received_bytes) = (clock::mono_us() + TIMEOUT_SECS * 1_000_000, 0);
        while received_bytes < len_bytes || !self.can_send {
            ensure!(clock::mono_us() < deadline_us, "no answer for {TIMEOUT_SECS} s");
            if let Some(cause) = self.turn(deadline_us, |bytes| received_bytes += bytes.len())? {
                return Err(cause.into());
            }
        }
        Ok(received_bytes)
    }

    /// Takes the first connection that comes, and no other. Returns why it ended, once it has.
    pub fn turn(
        &mut self,
        until_us: u64,
        mut receive: impl FnMut(&[u8]),
    ) -> Result<Option<io::Error>> {
        self.network.wait(if self.busy_poll { 0 } else { until_us })?;
        let mut free = (!self.network.has(LINK)).then_some(LINK);
        self.network.accept_rdma(|| free.take());
        while let Some(event) = self.network.next_event() {
            match event {
                Event::Accepted(_, socket) => {
                    if let Some(stream) = free.take() {
                        self.network.adopt(socket, stream);
                        self.can_send = true;
                    }
                }
                Event::Writable(_) => self.can_send = true,
                Event::Received(_, bytes) => receive(bytes),
                Event::Ended(_) | Event::HungUp(_) => {
                    return Ok(Some(io::Error::other("the peer disconnected")));
                }
                Event::Failed(_, cause) => return Ok(Some(cause)),
            }
        }
        Ok(None)
    }
}
