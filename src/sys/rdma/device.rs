//! This host's RDMA devices: what kind they are, their ports, and the faults that they report.

use std::ffi::CStr;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::os::fd::RawFd;
use std::ptr::NonNull;
use std::{io, mem, slice};

use rdma_sys::ibv_event_type::*;
use rdma_sys::{
    ibv_ack_async_event, ibv_async_event, ibv_context, ibv_device_attr, ibv_event_type_str,
    ibv_get_async_event, ibv_get_device_name, ibv_port_attr, ibv_port_state, ibv_query_device,
    ibv_query_port, ibv_transport_type, rdma_free_devices, rdma_get_devices,
};

use super::handle::set_nonblocking;

/// A device that is open for `'a`. librdmacm opens each once for the whole process.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Device<'a>(NonNull<ibv_context>, PhantomData<&'a ibv_context>);

/// What has stopped working. It names objects by their addresses, which are only compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Device(usize),
    Port(usize, u8),
    CompletionQueue(usize),
}

impl Fault {
    pub fn cause(self) -> io::Error {
        io::Error::other(match self {
            Fault::Device(_) => "the RDMA device has failed",
            Fault::Port(..) => "the RDMA port went down",
            Fault::CompletionQueue(_) => "the completion queue has failed",
        })
    }
}

impl<'a> Device<'a> {
    /// # Safety
    ///
    /// The context must be null, or stay open for `'a`.
    pub unsafe fn new(context: *mut ibv_context) -> Option<Device<'a>> {
        Some(Device(NonNull::new(context)?, PhantomData))
    }

    pub fn raw(self) -> *mut ibv_context {
        self.0.as_ptr()
    }

    /// Fails for iWARP. That runs over TCP, and can take the traffic of the port that it shares
    /// with the links by TCP.
    pub fn check_kind(self) -> io::Result<()> {
        // SAFETY: the device is open, and its description lasts as long.
        let transport = unsafe { (*(*self.raw()).device).transport_type };
        if transport != ibv_transport_type::IBV_TRANSPORT_IWARP {
            return Ok(());
        }
        let cause = format!("{} is an iWARP device, which would take the TCP port", self.name());
        Err(io::Error::new(io::ErrorKind::Unsupported, cause))
    }

    pub fn is_active(self, port: u8) -> bool {
        // SAFETY: the device is open. Zero is valid for the attributes, and stays if the call
        // fails. It fills in a prefix of them.
        unsafe {
            let mut attributes: ibv_port_attr = mem::zeroed();
            ibv_query_port(self.raw(), port, (&raw mut attributes).cast());
            attributes.state == ibv_port_state::IBV_PORT_ACTIVE
        }
    }

    /// How many interrupts it can spread completions over.
    pub fn vectors(self) -> usize {
        // SAFETY: the device is open, and the field never changes.
        unsafe { (*self.raw()).num_comp_vectors }.max(1) as usize
    }

    /// Readable when it has an asynchronous event.
    pub fn event_fd(self) -> RawFd {
        // SAFETY: the device is open, and the field never changes.
        unsafe { (*self.raw()).async_fd }
    }

    /// Logs one asynchronous event, unless another thread has taken it. A queue pair's own failure
    /// is no fault here, since its completions tell of it.
    pub fn read_event(self) -> Option<Fault> {
        let (address, mut event) = (self.raw().addr(), MaybeUninit::<ibv_async_event>::uninit());
        let has_read = set_nonblocking(self.event_fd()).is_ok()
            // SAFETY: the device is open, and `event` is valid for the call to write.
            && unsafe { ibv_get_async_event(self.raw(), event.as_mut_ptr()) } == 0;
        if !has_read {
            let error = io::Error::last_os_error().kind();
            let is_passing =
                matches!(error, io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted);
            return (!is_passing).then_some(Fault::Device(address));
        }
        let event = event.as_mut_ptr();
        // SAFETY: the call has filled the event in. Its kind is read as a number, since the kernel
        // may know more kinds than the bindings, and each member of the union only for its kind.
        let (kind, fault) = unsafe {
            let kind = (&raw const (*event).event_type).cast::<u32>().read();
            let fault = if kind == IBV_EVENT_DEVICE_FATAL as u32 {
                Some(Fault::Device(address))
            } else if kind == IBV_EVENT_PORT_ERR as u32 {
                Some(Fault::Port(address, (*event).element.port_num as u8))
            } else if kind == IBV_EVENT_CQ_ERR as u32 {
                Some(Fault::CompletionQueue((*event).element.cq.addr()))
            } else {
                None
            };
            // At once, since destroying its object waits for that.
            ibv_ack_async_event(event);
            (kind, fault)
        };
        self.log(kind);
        // The event may be old, if no link was using the device then.
        fault.filter(|&fault| !matches!(fault, Fault::Port(_, port) if self.is_active(port)))
    }

    fn log(self, kind: u32) {
        let worth_telling = [
            IBV_EVENT_DEVICE_FATAL,
            IBV_EVENT_PORT_ERR,
            IBV_EVENT_PORT_ACTIVE,
            IBV_EVENT_CQ_ERR,
            IBV_EVENT_QP_FATAL,
        ];
        let Some(kind) = worth_telling.into_iter().find(|&known| known as u32 == kind) else {
            return tracing::debug!("RDMA device {}: event {kind}", self.name());
        };
        // SAFETY: the call gives a static string.
        let text = unsafe { CStr::from_ptr(ibv_event_type_str(kind)) }.to_string_lossy();
        tracing::warn!("RDMA device {}: {text}", self.name());
    }

    fn is_up(self) -> bool {
        // SAFETY: the device is open. Zero is valid for the attributes, and stays if the call fails.
        let ports = unsafe {
            let mut attributes: ibv_device_attr = mem::zeroed();
            ibv_query_device(self.raw(), &mut attributes);
            attributes.phys_port_cnt
        };
        (1..=ports).any(|port| self.is_active(port))
    }

    fn name(self) -> String {
        // SAFETY: the device is open, and has a name that lasts as long.
        unsafe { CStr::from_ptr(ibv_get_device_name((*self.raw()).device)) }
            .to_string_lossy()
            .into_owned()
    }
}

/// All of this host's devices. They stay open while it lives.
pub struct Devices {
    list: NonNull<*mut ibv_context>,
    len: usize,
}

impl Devices {
    pub fn list() -> io::Result<Devices> {
        let mut len = 0;
        // SAFETY: `len` is valid for the call to write.
        let list = NonNull::new(unsafe { rdma_get_devices(&mut len) }).ok_or_else(no_device)?;
        Ok(Devices { list, len: len as usize })
    }

    pub fn iter(&self) -> impl Iterator<Item = Device<'_>> {
        // SAFETY: the list is as long as librdmacm said.
        let all = unsafe { slice::from_raw_parts(self.list.as_ptr(), self.len) };
        // SAFETY: the list keeps each open.
        all.iter().filter_map(|&context| unsafe { Device::new(context) })
    }

    /// One of the right kind, with a port that is up.
    pub fn usable(&self) -> io::Result<Device<'_>> {
        let fitting: Vec<_> = self.iter().filter(|device| device.check_kind().is_ok()).collect();
        if fitting.is_empty() {
            self.iter().try_for_each(Device::check_kind)?;
            return Err(no_device());
        }
        fitting.iter().copied().find(|device| device.is_up()).ok_or_else(|| port_down(&fitting))
    }
}

impl Drop for Devices {
    fn drop(&mut self) {
        // SAFETY: the list came from `rdma_get_devices`.
        unsafe { rdma_free_devices(self.list.as_ptr()) }
    }
}

fn no_device() -> io::Error {
    io::Error::new(
        io::ErrorKind::Unsupported,
        "no RDMA device; `rdma link` should list one, with its files in /dev/infiniband",
    )
}

pub fn port_down(devices: &[Device<'_>]) -> io::Error {
    let names: Vec<_> = devices.iter().map(|device| device.name()).collect();
    io::Error::other(format!("RDMA port down on {}; see `rdma link`", names.join(", ")))
}
