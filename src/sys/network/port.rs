//! Where a worker's peers reach it: one address, by TCP, RDMA or both.

use std::io;
use std::net::{IpAddr, TcpListener};

use serde::{Deserialize, Serialize};

use crate::sys::rdma;

/// What carries the links between nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    /// RDMA on each link whose two ends have it, and TCP on the others
    #[default]
    Auto,
    /// Only TCP
    Tcp,
    /// Only RDMA; refuse to start without it
    Rdma,
}

/// It listens by at least one transport, and its worker dials by the same.
pub struct PeerPort {
    pub(super) tcp: Option<TcpListener>,
    pub(super) rdma: Option<rdma::Listener>,
}

impl PeerPort {
    /// Listens by `transport` at the addresses of `listeners`. Do it before peers learn of them, or
    /// an early one would settle for TCP.
    pub fn open(listeners: Vec<TcpListener>, transport: Transport) -> io::Result<Vec<PeerPort>> {
        let bind = |listener: &TcpListener| rdma::Listener::bind(listener.local_addr()?);
        let wanted = listeners.iter().filter(|_| transport != Transport::Tcp);
        let rdma = match wanted.map(bind).collect() {
            Ok(rdma) => rdma,
            Err(cause) if transport == Transport::Rdma => return Err(refusal(&cause)),
            Err(cause) => {
                tracing::info!("peer links use TCP: {cause}");
                Vec::new()
            }
        };
        let mut rdma = rdma.into_iter();
        let port = |tcp| PeerPort {
            tcp: (transport != Transport::Rdma).then_some(tcp),
            rdma: rdma.next(),
        };
        Ok(listeners.into_iter().map(port).collect())
    }

    /// Fails if the process has only RDMA, and may not lock the memory for so many links.
    pub fn check_room(&self, links: usize) -> io::Result<()> {
        let only_rdma = self.rdma.as_ref().filter(|_| self.tcp.is_none());
        only_rdma.map_or(Ok(()), |rdma| rdma.check_memlock(links)).map_err(|cause| refusal(&cause))
    }
}

/// Fails, saying why, if a worker could not listen for RDMA at this address.
pub fn check_rdma(ip: IpAddr) -> io::Result<()> {
    rdma::Listener::bind((ip, 0).into()).map(drop)
}

fn refusal(cause: &io::Error) -> io::Error {
    io::Error::other(format!("--transport rdma: {cause}"))
}
