//! The operating system: io_uring, RDMA, huge pages, pinning and rings.
//!
//! Every `unsafe` call into the kernel is here, behind a safe type.

#![allow(unsafe_code)]

#[cfg(test)]
pub mod allocations;
mod arena;
pub mod clock;
pub mod daemon;
mod doorbell;
pub mod machine;
pub mod net;
mod network;
pub mod pipe;
pub mod process;
#[cfg_attr(not(feature = "rdma"), path = "rdma/absent.rs")]
mod rdma;
mod reactor;
pub mod unix;

use std::io;

pub use arena::{Arena, Pages};
pub use doorbell::Doorbell;
pub use network::{Network, PeerPort, Transport, check_rdma};
pub use reactor::{Event, Traffic, check_io_uring};

/// Turns the C convention of -1 and `errno` into a `Result`.
fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result == -1 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
