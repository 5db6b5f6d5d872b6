//! What a test needs to itself: the machine's cores, and a block of ports.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixListener};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// `xorcache local -p PORT` stays below `PORT + 400`.
const BLOCK_LEN: u16 = 400;
/// Clear of the ports that a cluster with default flags uses.
const LOWEST_PORT: u16 = 12_000;

/// Clusters that compete for cores miss heartbeats, and then fail in ways no test asked for.
static TURN: Mutex<()> = Mutex::new(());

/// A turn on the machine and 400 free loopback ports. A test holds one at a time.
pub struct Sandbox {
    base_port: u16,
    _claim: UnixListener,
    _turn: MutexGuard<'static, ()>,
}

impl Sandbox {
    pub fn acquire() -> Self {
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let last = first_ephemeral_port().saturating_sub(BLOCK_LEN);
        let mut blocks: Vec<u16> = (LOWEST_PORT..=last).step_by(BLOCK_LEN.into()).collect();
        // A fresh block has no connections lingering from the test before.
        fastrand::shuffle(&mut blocks);
        let (base_port, claim) = blocks
            .into_iter()
            .find_map(|base| Some((base, claim(base)?)))
            .expect("no block of free ports below the ephemeral range");
        Self { base_port, _claim: claim, _turn: turn }
    }

    pub fn addr(&self, offset: usize) -> SocketAddr {
        assert!(offset < BLOCK_LEN.into());
        (Ipv4Addr::LOCALHOST, self.base_port + offset as u16).into()
    }

    /// Waits until nothing listens in the block. io_uring can keep a dead process's ports a moment.
    pub fn wait_free(&self) {
        super::wait_until("the ports to be free", || is_free(self.base_port));
    }
}

/// An abstract socket keeps other test processes off the block: it has the same scope as the
/// ports, and goes away with its holder.
fn claim(base: u16) -> Option<UnixListener> {
    let name = net::SocketAddr::from_abstract_name(format!("xorcache-test-ports-{base}")).ok()?;
    let claim = UnixListener::bind_addr(&name).ok()?;
    is_free(base).then_some(claim)
}

fn is_free(base: u16) -> bool {
    (base..base + BLOCK_LEN).all(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
}

fn first_ephemeral_port() -> u16 {
    let range = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap();
    range.split_whitespace().next().unwrap().parse().unwrap()
}
