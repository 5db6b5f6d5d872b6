//! Receive buffers that the kernel picks from, so that an idle socket holds none.

use std::{io, slice};

use io_uring::types::BufRingEntry;
use memmap2::{Advice, MmapOptions, MmapRaw};

use super::ring::Ring;

/// The kinds of receiving. Each has its own buffers, so none can starve another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pool {
    /// Clients as a rule: multishot, into many small buffers.
    Request,
    /// Clients that send much: one large buffer per turn, so they neither crowd others out nor
    /// run far past a pause.
    Bulk,
    /// Peers: multishot.
    Peer,
}

impl Pool {
    pub const ALL: [Pool; 3] = [Pool::Request, Pool::Bulk, Pool::Peer];

    pub const fn buffer_bytes(self) -> usize {
        match self {
            Pool::Request => 16 << 10,
            Pool::Bulk | Pool::Peer => 64 << 10,
        }
    }

    /// A power of two.
    pub const fn buffers(self) -> u16 {
        match self {
            Pool::Request => 128,
            Pool::Bulk => 16,
            Pool::Peer => 32,
        }
    }
}

/// One pool's buffers, and the ring that offers them to the kernel.
pub struct Buffers {
    pool: Pool,
    entries: MmapRaw,
    memory: MmapRaw,
    tail: u16,
}

impl Buffers {
    pub fn new(pool: Pool) -> io::Result<Buffers> {
        let map = |each_bytes| {
            let len_bytes = usize::from(pool.buffers()) * each_bytes;
            MmapOptions::new().len(len_bytes).map_anon().map(MmapRaw::from)
        };
        let (entries, memory) = (map(size_of::<BufRingEntry>())?, map(pool.buffer_bytes())?);
        if pool == Pool::Peer {
            // Peers fill these, and they make up one huge page where Linux aligns them, from 6.7 on.
            let _ = memory.advise(Advice::HugePage);
        }
        let mut buffers = Buffers { pool, entries, memory, tail: 0 };
        (0..pool.buffers()).for_each(|id| buffers.recycle(id));
        Ok(buffers)
    }

    /// # Safety
    ///
    /// `self` must outlive every receive that `ring` makes from this pool.
    pub unsafe fn register(&self, ring: &Ring) -> io::Result<()> {
        let (address, count) = (self.entries.as_ptr() as u64, self.pool.buffers());
        // SAFETY: the mapping is page-aligned, has `count` entries, and lives long enough.
        unsafe {
            ring.submitter().register_buf_ring_with_flags(address, count, self.pool as u16, 0)
        }
    }

    /// Queues a buffer that the kernel has filled to go back to it at the next `publish`.
    pub fn recycle(&mut self, id: u16) {
        let (address, at) = (self.address(id), self.tail % self.pool.buffers());
        // SAFETY: `at` is within the mapping. The kernel is done with that entry, since the ring
        // has one per buffer and this buffer is out.
        let entry =
            unsafe { &mut *self.entries.as_mut_ptr().cast::<BufRingEntry>().add(at.into()) };
        entry.set_addr(address as u64);
        entry.set_len(self.pool.buffer_bytes() as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
    }

    /// Lets the kernel fill the recycled buffers.
    pub fn publish(&mut self) {
        // SAFETY: the mapping begins with the ring's first entry, and `recycle` wrote all to `tail`.
        unsafe { BufRingEntry::publish_tail(self.entries.as_mut_ptr().cast(), self.tail) };
    }

    /// # Safety
    ///
    /// A completion must have named buffer `id`, with no `publish` since it was recycled.
    pub unsafe fn filled(&self, id: u16, len_bytes: usize) -> &[u8] {
        assert!(len_bytes <= self.pool.buffer_bytes());
        // SAFETY: the range is within one buffer. The kernel leaves it alone until `publish`,
        // which this borrow holds off.
        unsafe { slice::from_raw_parts(self.address(id), len_bytes) }
    }

    fn address(&self, id: u16) -> *const u8 {
        assert!(id < self.pool.buffers());
        self.memory.as_ptr().wrapping_add(usize::from(id) * self.pool.buffer_bytes())
    }
}
