//! One connection's registered memory: a huge page, of which the peer may write half.

use std::io;
use std::ops::Range;
use std::ptr;

use rdma_sys::{ibv_access_flags, ibv_alloc_pd, ibv_mr, ibv_pd, ibv_reg_mr_iova2, ibv_sge};

use super::cm::Target;
use super::device::Device;
use super::handle::Handle;
use super::window::RING_BYTES;
use crate::store::Memory;
use crate::sys::Arena;

/// What a connection locks in memory, with an allowance for its queues.
pub const LOCKED_BYTES: usize = 2 * RING_BYTES + (128 << 10);

pub struct Rings {
    inbound: Handle<ibv_mr>,
    outbound: Handle<ibv_mr>,
    /// Its own, so that the key to this ring is of no use on any other connection.
    pub domain: Handle<ibv_pd>,
    /// The adapter reads and writes it at any time, so no reference to its bytes is ever made.
    _arena: Arena,
}

impl Rings {
    /// # Safety
    ///
    /// The device must stay open while the rings live.
    pub unsafe fn new(device: Device<'_>) -> io::Result<Rings> {
        let mut arena = Arena::new(2 * RING_BYTES, Arena::can_reserve(2 * RING_BYTES))?;
        let (inbound, outbound) = arena.bytes_mut().split_at_mut(RING_BYTES);
        // SAFETY: the domain is new, and the caller vouches for the device.
        let domain = unsafe { Handle::new(ibv_alloc_pd(device.raw()), "use the RDMA device") }?;
        let register = |ring: &mut [u8], access: ibv_access_flags| {
            // No byte is used before its completion, so the bus may move them in any order. The
            // flag is optional, and dropped where the kernel or the adapter lacks it.
            let access = access | ibv_access_flags::IBV_ACCESS_RELAXED_ORDERING;
            let (start, len) = (ring.as_mut_ptr(), ring.len());
            // SAFETY: the region is new, and is dropped before the domain and the arena.
            let region = unsafe {
                let region =
                    ibv_reg_mr_iova2(domain.raw(), start.cast(), len, start as u64, access.0);
                Handle::new(region, "register")
            };
            region.map_err(explain)
        };
        let writable =
            ibv_access_flags::IBV_ACCESS_LOCAL_WRITE | ibv_access_flags::IBV_ACCESS_REMOTE_WRITE;
        let inbound = register(inbound, writable)?;
        let outbound = register(outbound, ibv_access_flags(0))?;
        Ok(Rings { inbound, outbound, domain, _arena: arena })
    }

    pub fn target(&self) -> Target {
        Target { address: self.inbound.addr as u64, key: self.inbound.rkey }
    }

    /// Fills `range` of the outbound ring from `slices`, and describes it to the adapter.
    pub fn stage<'a>(
        &mut self,
        range: Range<usize>,
        slices: impl IntoIterator<Item = &'a [u8]>,
    ) -> ibv_sge {
        assert!(range.end <= RING_BYTES);
        let (ring, mut slices, mut at) =
            (self.outbound.addr.cast::<u8>(), slices.into_iter(), range.start);
        while at < range.end {
            let slice = slices.next().expect("a write is no longer than the output");
            let len = slice.len().min(range.end - at);
            // SAFETY: these bytes are in the ring, to which there is no reference.
            unsafe { ptr::copy_nonoverlapping(slice.as_ptr(), ring.add(at), len) };
            at += len;
        }
        let addr = ring.wrapping_add(range.start) as u64;
        ibv_sge { addr, length: range.len() as u32, lkey: self.outbound.lkey }
    }

    /// Input is parsed from a copy, which the peer cannot change between its check and its use.
    pub fn copy_out<'a>(&self, range: Range<usize>, into: &'a mut [u8]) -> &'a [u8] {
        assert!(range.end <= RING_BYTES);
        let into = &mut into[..range.len()];
        let start = self.inbound.addr.cast::<u8>().wrapping_add(range.start);
        // SAFETY: the range is in the ring, to which there is no reference.
        unsafe { ptr::copy_nonoverlapping(start, into.as_mut_ptr(), into.len()) };
        into
    }
}

fn explain(error: io::Error) -> io::Error {
    if !matches!(error.kind(), io::ErrorKind::OutOfMemory | io::ErrorKind::PermissionDenied) {
        return error;
    }
    io::Error::other(format!(
        "the memlock limit is too low: each link locks {} KiB; raise it (`ulimit -l`, \
         LimitMEMLOCK=)",
        LOCKED_BYTES >> 10
    ))
}
