//! The header of a send that gathers several slices.

use std::mem;

/// Boxed by its user, since the kernel reads it and sockets move.
pub struct Gather {
    header: libc::msghdr,
    slices: Vec<libc::iovec>,
}

impl Gather {
    pub fn new() -> Box<Gather> {
        // SAFETY: it has only integers and pointers, and all zeroes is a message of nothing.
        Box::new(Gather { header: unsafe { mem::zeroed() }, slices: Vec::new() })
    }

    /// A header for as many of `slices` as one send takes. It is valid until the next call.
    pub fn describe<'a>(&mut self, slices: impl Iterator<Item = &'a [u8]>) -> *const libc::msghdr {
        let iovec = |slice: &[u8]| libc::iovec {
            iov_base: slice.as_ptr().cast_mut().cast(),
            iov_len: slice.len(),
        };
        self.slices.clear();
        self.slices.extend(slices.take(libc::UIO_MAXIOV as usize).map(iovec));
        self.header.msg_iov = self.slices.as_mut_ptr();
        self.header.msg_iovlen = self.slices.len() as _;
        &self.header
    }
}
