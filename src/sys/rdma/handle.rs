//! Ownership of the objects that libibverbs and librdmacm hand out.

use std::ffi::c_int;
use std::io;
use std::ops::Deref;
use std::os::fd::RawFd;
use std::ptr::NonNull;

use rdma_sys::{
    ibv_comp_channel, ibv_cq, ibv_dealloc_pd, ibv_dereg_mr, ibv_destroy_comp_channel,
    ibv_destroy_cq, ibv_mr, ibv_pd, rdma_cm_id, rdma_destroy_event_channel, rdma_destroy_id,
    rdma_event_channel,
};

/// Releases its object when dropped. A struct of handles lists each before those it was made from.
pub struct Handle<T: Object>(NonNull<T>);

pub trait Object {
    /// # Safety
    ///
    /// `object` must be live, and is not afterwards.
    unsafe fn release(object: *mut Self);
}

macro_rules! objects {
    ($($object:ty: $release:ident,)*) => {$(
        impl Object for $object {
            unsafe fn release(object: *mut Self) {
                // SAFETY: the caller vouches for it. If its device is gone, the call may fail.
                unsafe { $release(object) };
            }
        }
    )*};
}

objects! {
    rdma_event_channel: rdma_destroy_event_channel,
    rdma_cm_id: rdma_destroy_id,
    ibv_pd: ibv_dealloc_pd,
    ibv_mr: ibv_dereg_mr,
    ibv_comp_channel: ibv_destroy_comp_channel,
    ibv_cq: ibv_destroy_cq,
}

impl<T: Object> Handle<T> {
    /// Takes the result of a call that gives null and sets `errno` when it fails.
    ///
    /// # Safety
    ///
    /// Nothing else may own the object, and what it was made from must outlive the handle.
    pub unsafe fn new(object: *mut T, action: &str) -> io::Result<Handle<T>> {
        NonNull::new(object).map(Handle).ok_or_else(|| explain(action, io::Error::last_os_error()))
    }

    pub fn raw(&self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T: Object> Deref for Handle<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the object is live, and changes only in calls that its owner makes.
        unsafe { self.0.as_ref() }
    }
}

impl<T: Object> Drop for Handle<T> {
    fn drop(&mut self) {
        // SAFETY: the handle owns the object.
        unsafe { T::release(self.raw()) }
    }
}

// SAFETY: both libraries are thread-safe, and tie no object to the thread that made it.
unsafe impl<T: Object> Send for Handle<T> {}

/// Judges a call that gives 0, or else either an error number or -1 and `errno`.
pub fn succeed(result: c_int, action: &str) -> io::Result<()> {
    match result {
        0 => Ok(()),
        1.. => Err(explain(action, io::Error::from_raw_os_error(result))),
        _ => Err(explain(action, io::Error::last_os_error())),
    }
}

fn explain(action: &str, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot {action}: {error}"))
}

pub fn set_nonblocking(fd: RawFd) -> io::Result<()> {
    // SAFETY: the call takes no pointers.
    succeed(unsafe { libc::fcntl(fd, libc::F_SETFL, libc::O_NONBLOCK) }, "unblock a channel")
}
